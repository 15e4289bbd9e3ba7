"""The explicit Euler scheme for forward equations."""

import bspdefd as bs
from bspdefd.symbols import z

scheme = bs.StabilityScheme(A=1 + z, B=1, L=19 / 10)
