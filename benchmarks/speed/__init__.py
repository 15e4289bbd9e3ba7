"""Whole solves, timed beside what a good Firedrake user writes by hand."""
