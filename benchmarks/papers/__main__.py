"""What ``make papers`` runs."""

from benchmarks.suite import run_suite

run_suite(
    "benchmarks.papers",
    ["theta", "stokes", "stabilised", "yan", "fractional", "multilevel", "catalogue"],
)
