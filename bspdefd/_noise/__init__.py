"""Noises. Sample i depends on the seed and on i, and on nothing else."""
