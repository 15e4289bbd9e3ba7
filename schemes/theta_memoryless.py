"""A second-order set in which z does not carry over the later z, and so has a smaller error."""

import bspdefd as bs

scheme = bs.ThetaScheme(1 / 2, 1 / 2, 0, 0, 1, 0)
