"""The symbols that schemes are declared in."""

import sympy as sp

__all__ = ["s", "z", "zeta"]

s = sp.Symbol("s", integer=True, positive=True)
"""The stage count."""

z = sp.Symbol("z")
"""The step times an eigenvalue of minus the operator."""

zeta = sp.Symbol("zeta")
"""The shift by one time level."""
