"""SK-ROCK with damping 1/20: equation (19) of Abdulle, Bréhier and Vilmart."""

import sympy as sp

import bspdefd as bs
from bspdefd.symbols import s, z

w0 = 1 + sp.Rational(1, 20) / s**2
w1 = sp.chebyshevt(s, w0) / (s * sp.chebyshevu(s - 1, w0))

scheme = bs.StabilityScheme(
    A=sp.chebyshevt(s, w0 + w1 * z) / sp.chebyshevt(s, w0),
    B=sp.chebyshevu(s - 1, w0 + w1 * z) / sp.chebyshevu(s - 1, w0) * (1 + w1 * z / 2),
    L=2 / w1,
)
