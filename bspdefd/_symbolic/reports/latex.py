"""Plain text as LaTeX that pdflatex and MathJax both take, in math mode."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Sequence

_MATH = {
    "<=": r"\le", ">=": r"\ge", "!=": r"\ne", "->": r"\to", "<": "<", ">": ">", "|": "|",
    "*": r"{*}", "^": r"\hat{\ }", "\\": r"\backslash", "~": r"\sim",
    **{character: "\\" + character for character in "_{}%&#$"},
}  # fmt: skip
_SPECIAL = re.compile("(" + "|".join(map(re.escape, _MATH)) + r"|[^\x20-\x7e])")
_SMALL = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
]
_CAPITAL = [
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Upsilon",
    "Phi",
    "Psi",
    "Omega",
]
_WIDTHS = (28, 44, 12, 48)


def _character(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character)[0]
    name = unicodedata.name(plain, "").replace("LAMDA", "LAMBDA")
    letter = name.rpartition(" ")[2].lower()
    if name.startswith("GREEK SMALL") and letter in _SMALL:
        return "\\" + letter
    if name.startswith("GREEK CAPITAL") and letter.title() in _CAPITAL:
        return "\\" + letter.title()
    return (
        rf"\text{{{plain if plain.isascii() and plain.isalnum() else f'U+{ord(character):04X}'}}}"
    )


def text(words: str) -> str:
    """Return one line. Special characters go in math mode, where the two agree on them."""
    parts = _SPECIAL.split(words)
    return " ".join(
        _MATH.get(part) or _character(part) if k % 2 else rf"\text{{{part}}}"
        for k, part in enumerate(parts)
        if part
    )


def _array(columns: str, lines: Sequence[str]) -> str:
    return "\n".join([rf"\begin{{array}}{{{columns}}}", *lines, r"\end{array}"])


def table(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """Return an array with long texts wrapped, as TeX has no room for an endless line."""

    def paragraph(words: str) -> list[str]:
        return [text(line) + r" \\" for line in textwrap.wrap(words, sum(_WIDTHS))]

    lines = []
    for row in rows:
        cells = [textwrap.wrap(cell, width) for cell, width in zip(row, _WIDTHS, strict=True)]
        for k in range(max(map(len, cells))):
            lines.append(" & ".join(text("".join(cell[k : k + 1])) for cell in cells) + r" \\")
    below = [line for note in notes for line in paragraph(note)]
    return _array("l", [*paragraph(title), r"\hline", _array("llll", lines) + r" \\", *below])
