"""The sparse ξ-grid, for many Brownian motions: a combination of small tensor grids."""
