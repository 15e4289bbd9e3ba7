"""What ``make bench`` runs."""

from benchmarks.suite import run_suite

run_suite(
    "benchmarks.speed",
    [
        "backward",
        "stokes",
        "forward",
        "catalogue",
        "fractional",
        "guard",
        "py_pde",
        "scale",
        "model",
    ],
)
