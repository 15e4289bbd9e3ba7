"""Tuned programs for one problem each, which run in an environment with numba and JAX."""
