"""The catalogue of problems. Each module exposes ``problem(cells=, degree=, comm=)``."""
