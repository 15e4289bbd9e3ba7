"""Multilevel Monte Carlo (Giles, 2008): its levels, their errors, and what to sample next."""
