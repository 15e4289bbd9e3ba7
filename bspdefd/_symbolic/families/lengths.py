"""A formula in s for the L that a family leaves out."""

from __future__ import annotations

import math
from collections.abc import Mapping

import sympy as sp

from bspdefd._symbolic.algebra.evaluation import ball, rounded_down
from bspdefd.symbols import s, z


def chebyshev_length(A: sp.Expr) -> sp.Expr | None:
    """Return 2/w1, if the Chebyshev polynomials of z in A all have the argument w0 + w1 z."""
    nodes = A.atoms(sp.chebyshevt, sp.chebyshevu)
    slopes = {node.args[1].diff(z) for node in nodes if node.has(z) and node.args[0].has(s)}
    return 2 / slopes.pop() if len(slopes) == 1 and not sp.Tuple(*slopes).has(z) else None


def fitted_length(lengths: Mapping[int, sp.Expr]) -> sp.Expr:
    """Return c s^k a little below the members' own ``lengths``, or oo if they all are."""
    finite = {count: length for count, length in sorted(lengths.items()) if length != sp.oo}
    if len(finite) < 2 or max(finite) != max(lengths):
        return min(finite.values(), default=sp.oo)
    (m, before), (n, last) = list(finite.items())[-2:]
    power = round(math.log(last / before) / math.log(n / m))
    ratios = [length / sp.Integer(count) ** power for count, length in finite.items()]
    # The ratio's limit, were its distance from that to fall like 1/s.
    limit = max((n * ratios[-1] - m * ratios[-2]) / (n - m), ratios[-1] / 2)
    return rounded_down(ball(min(*ratios, limit) * sp.Rational(99, 100)), 3) * s**power
