"""A table of our errors beside published ones."""

from collections.abc import Mapping, Sequence

from benchmarks.suite import say

TOLERANCE = 0.01


class Table:
    """Prints rows as they are computed, and keeps the largest relative deviation."""

    def __init__(self, title: str, label: str, keys: Sequence[str]) -> None:
        self._keys = keys
        self._notes: list[str] = []
        self.worst = 0.0
        say(f"\n{title}")
        say(f"{label:<14}" + "".join(f"{key + ': ours, published':<32}" for key in keys))

    def row(
        self,
        label: str,
        ours: Mapping[str, float],
        published: Sequence[float],
        corrected: Mapping[str, float] | None = None,
    ) -> None:
        """Print a row. An entry that is known to be wrong is held to its ``corrected`` value."""
        cells = []
        for key, printed in zip(self._keys, published, strict=True):
            expected = (corrected or {}).get(key, printed)
            deviation = ours[key] / expected - 1
            self.worst = max(self.worst, abs(deviation))
            mark = "*" if expected != printed else ""
            cells.append(f"{ours[key]:.4E} {printed:.4E} {deviation:+.2%}{mark}")
            if mark:
                self._notes.append(f"* {label}, {key}: compared with the corrected {expected:.4E}")
        say(f"{label:<14}" + "".join(f"{cell:<32}" for cell in cells))

    def close(self) -> bool:
        """Print the notes, and return whether every entry is within the tolerance."""
        for note in self._notes:
            say(note)
        say(f"Largest deviation: {self.worst:.3%}")
        return self.worst <= TOLERANCE
