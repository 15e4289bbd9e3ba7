"""The backward differentiation formula of order 4."""

import bspdefd as bs
from bspdefd.symbols import zeta

scheme = bs.MultistepScheme(sum((1 - zeta) ** j / j for j in range(1, 5)))
