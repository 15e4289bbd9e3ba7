"""What ``make bench`` runs."""

from benchmarks.suite import run_suite

# The last has the figures of the two on request.
MODULES = [
    "backward",
    "stokes",
    "forward",
    "catalogue",
    "fractional",
    "guard",
    "py_pde",
    "quantlib",
    "motions",
    "scale",
    "model",
    "multilevel",
    "aims",
]
run_suite("benchmarks.speed", MODULES, on_request=["tuned", "two_ranks"])
