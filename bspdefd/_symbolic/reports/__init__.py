"""Reports as LaTeX and as pictures."""
