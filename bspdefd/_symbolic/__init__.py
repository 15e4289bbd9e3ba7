"""Declaring and verifying schemes. Nothing here imports Firedrake."""
