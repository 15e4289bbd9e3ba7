"""The backward differentiation formula of order 1."""

import bspdefd as bs
from bspdefd.symbols import zeta

scheme = bs.MultistepScheme(1 - zeta)
