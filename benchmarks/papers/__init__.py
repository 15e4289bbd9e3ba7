"""Published tables, recomputed beside their printed values."""
