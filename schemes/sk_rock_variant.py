"""SK-ROCK's A with B = (A - 1)/z: equation (22) of Abdulle, Bréhier and Vilmart."""

from bspdefd.schemes.sk_rock import scheme as sk_rock

import bspdefd as bs
from bspdefd.symbols import z

scheme = bs.StabilityScheme(A=sk_rock.A, B=(sk_rock.A - 1) / z, L=sk_rock.L)
