"""Exact and rigorous arithmetic. Nothing here knows what a scheme is."""
