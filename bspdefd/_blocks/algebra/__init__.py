"""Linear algebra on blocks: matrices, factors, iterations and spectra."""
