"""Storing a solve's fields at other times and states, and reading them."""
