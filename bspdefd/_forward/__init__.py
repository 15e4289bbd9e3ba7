"""Forward equations: the problem, and Monte Carlo over blocks of samples."""
