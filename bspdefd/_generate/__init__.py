"""Generating the Python source of a step. Nothing here imports Firedrake."""
