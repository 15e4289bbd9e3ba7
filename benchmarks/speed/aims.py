"""The runtime's aims, in one table: on one core, on two ranks, and in the model of many."""

from benchmarks.speed import backward, forward, model, tuned, two_ranks
from benchmarks.speed.timing import report


def main() -> bool:
    """Measure all, and then print them together."""
    modules = (tuned, backward, forward, two_ranks, model)
    return report([row for module in modules for row in module.aims()])
