"""The third parameter set of Sun, Zhao and Zhao (2024), the trapezoid rule; order 2."""

import bspdefd as bs

scheme = bs.ThetaScheme(1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 4)
