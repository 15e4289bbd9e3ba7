"""Assumption 3.3 for every stage count: proved where it can be, and else sampled."""
