"""The first parameter set of Sun, Zhao and Zhao (2024); order 1."""

import bspdefd as bs

scheme = bs.ThetaScheme(1, 1, 1, 1, 1, 1 / 2)
