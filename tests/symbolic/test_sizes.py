"""What is too large is refused unexpanded. Expanding any of these would not end."""

import pytest
import sympy as sp
from bspdefd.schemes.sk_rock import scheme as sk_rock

import bspdefd as bs
from bspdefd._cli.arguments import parse
from bspdefd._cli.formulas import declared
from bspdefd._cli.loading import UserError
from bspdefd.symbols import s, z, zeta

pytestmark = pytest.mark.timeout(60)
a, b, c, d, k = sp.symbols("a b c d k")


@pytest.mark.parametrize(
    "declare",
    [
        lambda: bs.MultistepScheme((1 - zeta) ** 9999),
        lambda: bs.MultistepScheme(1 - zeta**10**12),
        lambda: bs.MultistepScheme((1 - zeta) * (1 + sp.sqrt(2)) ** 10**9),
        lambda: bs.MultistepScheme((1 - zeta / 10**3000 + zeta**2) ** 60),
        lambda: bs.ThetaScheme((1 + a) ** 10**6, 1, 1, 1, 1, 0),
        lambda: bs.ThetaScheme((1 + a + b + c + d) ** 60, 1, 1, 1, 1, 0),
        lambda: bs.ThetaScheme(sp.exp(sp.exp(sp.exp(100))), 1, 1, 1, 1, 0),
        lambda: bs.ThetaScheme(10**5000, 1, 1, 1, 1, 0),
        lambda: bs.ThetaScheme(sp.Float("1e999"), 1, 1, 1, 1, 0),
        lambda: bs.StabilityScheme(sp.chebyshevt(10**5 * s, 1 + z), 1),
        lambda: bs.StabilityScheme(sp.legendre(s**5, 1 + z), 1),
        lambda: bs.StabilityScheme((1 + sp.exp(z)) ** 10**6, 1),
        lambda: bs.StabilityScheme(((1 + z) ** 4000 + z) ** 4000, 1),
        lambda: bs.StabilityScheme((1 + z / 10**3000 + z**2) ** 2000, 1),
        lambda: bs.StabilityScheme(sp.Sum(z**k / sp.factorial(k), (k, 0, 10**9)), 1),
        lambda: bs.StabilityScheme(sp.Product(1 + z**9 / k, (k, 1, 4000)), 1),
        lambda: bs.StabilityScheme(1 + z + z**2 / sp.factorial(10**9 * s), 1),
        lambda: bs.StabilityScheme(1 + z, 1, 1 + 2 ** -(2 ** (2**s))),
    ],
)
def test_from_python(declare):
    with pytest.raises(bs.SchemeError, match="limit"):
        bs.verify(declare())


@pytest.mark.parametrize(
    "formula",
    [
        "chebyshevt(100000,1+z/10**10)",
        "legendre(10**6,z)",
        "chebyshevu(10**7,3)",
        "factorial(10**9)",
        "factorial(factorial(20))",
        "9**9**9**9",
        "sqrt(10**3999+1)",
        "1e99999",
        "(10**3000)**9999",
        "(2*z)**10**12",
        "sqrt(2)**10**12",
        "exp(10**12*log(2))",
    ],
)
def test_from_the_command_line(formula):
    with pytest.raises(UserError, match=r"--A.*limit"):
        declared(parse(["check", "--A", formula, "--B", "1"]))


def test_what_is_within_the_limits_is_taken():
    assert sk_rock._stage(2000).count == 2000
    assert len(bs.MultistepScheme((1 - zeta**17) / (1 - zeta)).coefficients) == 17
    words = ["check", "--A", "chebyshevt(300,1+z/90000)", "--B", "1", "--L", "1"]
    assert bs.verify(declared(parse(words))).ok
