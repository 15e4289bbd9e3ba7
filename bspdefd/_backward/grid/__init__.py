"""The ξ-grid, and conditional expectations on it."""
