"""The exponential Euler scheme for forward equations."""

import sympy as sp

import bspdefd as bs
from bspdefd.symbols import z

scheme = bs.StabilityScheme(A=sp.exp(z), B=(sp.exp(z) - 1) / z)
