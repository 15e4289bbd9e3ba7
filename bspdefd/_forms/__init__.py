"""Turning what a user states into checked UFL, for every kind of problem."""
