"""The fourth parameter set of Sun, Zhao and Zhao (2024); order 2."""

import bspdefd as bs

scheme = bs.ThetaScheme(1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 5)
