"""The Euler scheme for forward equations that is implicit in the operator."""

import bspdefd as bs
from bspdefd.symbols import z

scheme = bs.StabilityScheme(A=1 / (1 - z), B=1 / (1 - z))
