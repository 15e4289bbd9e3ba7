"""The stability of a multistep polynomial δ, from its roots and its values on the unit circle.

The eigenmode with dt λ = mu obeys δ(ζ) + mu = 0, and grows if that has a root with |ζ| < 1.
"""

from __future__ import annotations

import math

import sympy as sp
from flint import acb, acb_poly, arb, ctx, fmpq_poly

from bspdefd._symbolic.algebra.evaluation import T, U, Undecided, chebyshev, rounded_down
from bspdefd._symbolic.algebra.exact import unsealed
from bspdefd._symbolic.algebra.fields import precisions, sign
from bspdefd._symbolic.algebra.polynomial import Polynomial
from bspdefd._symbolic.algebra.quotient import to_rational
from bspdefd._symbolic.conditions.verdict import Condition, Witness, judge

A_STABLE = "no mode grows for Re(dt λ) >= 0"


def unstable_root(delta: Polynomial) -> Witness | None:
    """Return a root inside the unit circle, or a multiple one on it, if there is one."""
    # Roots on the circle are also roots of the reversed polynomial.
    shared = delta.gcd(delta.like(delta.coefficients()[::-1]))
    for bits in precisions():
        with ctx.workprec(bits):
            roots = sorted(delta.roots(), key=lambda pair: abs(pair[0]).mid())
            if abs(roots[0][0]) < 1:
                size = float(abs(roots[0][0]))
                growth = f"1/|ζ| = {1 / size:.5g}" if size else "so no step can be solved"
                return _witness(roots[0][0], f"is inside, {growth}")
            # Those of `shared` mirror each other in the circle, so with none inside all are on it.
            mirrored = shared.roots()
            own_images = all(
                sum((1 / root.conjugate()).overlaps(other) for other, _ in mirrored) == 1
                and (1 / root.conjugate()).overlaps(root)
                for root, _ in mirrored
            )
            if own_images and sum(not abs(root) > 1 for root, _ in roots) == len(mirrored):
                repeated = [root for root, count in mirrored if count > 1]
                return (
                    _witness(repeated[0], "is a multiple root on the circle") if repeated else None
                )
    raise AssertionError("precisions() does not end")


def _witness(root: acb, text: str) -> Witness:
    value = complex(root)
    shown = f"{value.real:.6g}" if root.imag == 0 else f"{value:.6g}"
    witness = Witness(f"ζ = {shown} {text}")
    witness.z = value
    return witness


def _in_cosine(like: Polynomial, weights: dict[int, sp.Expr], second_kind: bool) -> Polynomial:
    """Return sum_k weights[k] cos(k θ), or sum_k weights[k] sin(k θ)/sin θ, in x = cos θ."""
    kind, total = U if second_kind else T, like.like([0])
    for k, weight in weights.items():
        basis = chebyshev(kind, k - second_kind, fmpq_poly([0, 1]))
        total += like.like([weight]) * like.like(list(map(to_rational, basis.coeffs())))
    return total


def _on_circle(cosines: Polynomial, delta: Polynomial) -> list[acb]:
    """Return the ζ on the upper half circle at which ``cosines`` vanishes but δ does not."""
    d = delta.coefficients()
    weights = {
        k: sum(a * b for a, b in zip(d, d[k:], strict=False)) * (2 if k else 1)
        for k in range(len(d))
    }
    excluded = _in_cosine(delta, weights, False) * delta.like([-1, 0, 1])
    while cosines.degree > 0 and (common := cosines.gcd(excluded)).degree > 0:
        cosines //= common
    real = (
        [root.real for root, _ in cosines.roots() if root.imag == 0] if cosines.degree > 0 else []
    )
    if any(abs(x).contains(1) for x in real):
        raise Undecided("a crossing of the boundary locus is too near the real axis")
    return [acb(x, (1 - x * x).sqrt()) for x in real if abs(x) < 1]


def _step_limit(delta: Polynomial) -> sp.Expr:
    """Return the mu up to which every mode is stable. An irrational one is rounded down."""
    d = delta.coefficients()
    value = acb_poly(delta.balls())
    sines = _in_cosine(delta, dict(enumerate(d)), second_kind=True)
    crossings = [-value(point).real for point in _on_circle(sines, delta)]
    if any(mu.contains(0) for mu in crossings):
        raise Undecided("the boundary locus passes too near 0")
    bounds = [rounded_down(mu, 8) for mu in crossings if mu > 0]
    opposite = -sum(c * (-1) ** k for k, c in enumerate(d))
    limit = sp.Min(sp.oo, *bounds, *[unsealed(opposite)] * (sign(opposite) > 0))
    # No root crosses the circle below the limit, so one value stands for the whole range.
    inside = sp.S.One if limit == sp.oo else sp.Rational(str(float(limit) / 2))
    return sp.S.Zero if unstable_root(delta + delta.like([inside])) else limit


def _largest_argument(delta: Polynomial) -> arb:
    """Return max |arg δ| on the circle, for the argument that is continuous on the disc."""
    d = delta.coefficients()
    roots = [root for root, count in delta.roots() for _ in range(count)]
    weights: dict[int, sp.Expr] = dict.fromkeys(range(len(d)), sp.S.Zero)
    for j, a in enumerate(d):
        for k, b in enumerate(d):
            weights[abs(j - k)] += j * a * b
    # The argument is stationary where Re(ζ δ' conj δ) = 0, and jumps by pi at a root.
    stationary = _on_circle(_in_cosine(delta, weights, False), delta)
    found = [abs(sum((1 - point / root).arg() for root in roots)) for point in stationary]
    for jump in (root for root in roots if not abs(root) > 1):
        found.append(
            abs(sum((1 - jump / r).arg() for r in roots if r is not jump) + arb(0)) + arb.pi() / 2
        )
    return max(found, key=arb.mid)


def _a_stable(delta: Polynomial) -> bool:
    """Return whether Re δ >= 0 on the circle: it has no root of odd multiplicity inside (-1, 1)."""
    real_part = _in_cosine(delta, dict(enumerate(delta.coefficients())), False)
    for end in (1, -1):
        while real_part.gcd(delta.like([-end, 1])).degree > 0:
            real_part //= delta.like([-end, 1])
    roots = real_part.roots() if real_part.degree > 0 else []
    return not any(root.imag == 0 and count % 2 and not abs(root) > 1 for root, count in roots)


def stability(delta: Polynomial) -> tuple[sp.Expr, float, list[Condition]]:
    """Return the step limit, the sector angle in degrees, and the conditions that state them."""
    with ctx.workprec(256):
        limit = _step_limit(delta)
        angle = float(180 - _largest_argument(delta) * 180 / arb.pi())
        a_stable = _a_stable(delta)
    covers = "all dt λ >= 0" if limit == sp.oo else f"dt λ <= {limit}" if limit else "small dt λ"
    sector = f"|arg δ(ζ)| <= 180 - ({math.floor(angle * 100 + 1e-9) / 100:g}) degrees for |ζ| <= 1"
    return limit, angle, [
        judge("step limit", f"no mode grows for {covers}", limit != 0,
              "a root on the circle moves inside"),
        Condition("sector angle", sector, "proved", f"{angle:.2f} degrees", required=False),
        judge("A-stability", A_STABLE, a_stable,
              f"the sector angle is {angle:.2f} degrees", required=False),
    ]  # fmt: skip
