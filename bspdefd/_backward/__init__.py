"""Backward equations: the problem, the ξ-grid and the time loop."""
