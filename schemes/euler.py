"""The Euler scheme for backward equations, implicit in y; order 1."""

import bspdefd as bs

scheme = bs.ThetaScheme(1, 1, 1, 1, 1, 0)
