"""Evaluating a sympy expression in another arithmetic: exact polynomials, or balls.

sympy itself would expand a Chebyshev polynomial as soon as its degree is a number.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import sympy as sp
from flint import acb, arb, arb_poly, ctx, fmpq, fmpq_poly

from bspdefd._symbolic.algebra.budget import Undecided, product_cost, spend
from bspdefd._symbolic.algebra.quotient import horner, to_fmpq, to_rational
from bspdefd.symbols import s, z

_BALL_FUNCTIONS = {
    sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc, sp.sinh, sp.cosh, sp.tanh,
    sp.coth, sp.sech, sp.csch, sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh, sp.gamma,
    sp.erf, sp.erfc, sp.zeta,
}  # fmt: skip
_CONSTANTS = {
    sp.pi: arb.pi, sp.E: arb.const_e, sp.EulerGamma: arb.const_euler,
    sp.Catalan: arb.const_catalan, sp.GoldenRatio: lambda: (1 + arb(5).sqrt()) / 2,
}  # fmt: skip
_LARGEST_EXPANDED = 1100
_CHEAP = (sp.Piecewise, sp.KroneckerDelta, sp.Mod, sp.floor, sp.ceiling, sp.Heaviside, sp.sign)


def _evalf(constant: sp.Expr, bits: int) -> sp.Float | None:
    for working in (bits + 64, 4 * bits + 4096):
        with ctx.workprec(working):
            if (value := ball(constant)).rel_accuracy_bits() >= bits:
                return sp.Float(fraction(value), precision=bits)
    return None


class Sealed(sp.AtomicExpr):
    """A real constant that sympy does not look into, and so cannot rewrite."""

    is_number = is_real = is_commutative = True
    value: sp.Expr

    def __new__(cls, value: sp.Expr) -> Sealed:
        """Seal ``value``."""
        sealed = super().__new__(cls)
        sealed.value = value
        return sealed

    def __getnewargs__(self) -> tuple[sp.Expr]:
        return (self.value,)

    def _hashable_content(self) -> tuple[sp.Expr]:
        return (self.value,)

    def _eval_evalf(self, bits: int) -> sp.Float | None:
        return _evalf(self.value, bits)

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        text = str(printer.doprint(self.value))
        return f"({text})" if self.value.is_Add or self.value.is_Mul else text


class Orthogonal(sp.Function):
    """An orthogonal polynomial that sympy leaves alone. The degree is first, the argument last."""

    def at(self, x: Any) -> Any:
        """Return the value at ``x``, in its arithmetic."""
        return chebyshev(self.func, int(self.args[0]), x)

    def _eval_evalf(self, bits: int) -> sp.Float | None:
        return None if self.free_symbols else _evalf(self, bits)


class T(Orthogonal):
    """Chebyshev's polynomial of the first kind."""


class U(Orthogonal):
    """Chebyshev's polynomial of the second kind."""


class Jacobi(Orthogonal):
    """Jacobi's polynomial, for rational parameters a and b above -1."""

    def series(self) -> list[fmpq]:
        """Return the coefficients of the powers of (x - 1)/2."""
        n, a, b = int(self.args[0]), to_fmpq(self.args[1]), to_fmpq(self.args[2])
        terms = [reduce(operator.mul, ((a + k) / k for k in range(1, n + 1)), fmpq(1))]
        for k in range(n):
            terms.append(terms[-1] * (n - k) * (n + a + b + k + 1) / ((k + 1) * (a + k + 1)))
        return terms

    def at(self, x: Any) -> Any:
        """Return the value at ``x``, in its arithmetic."""
        return horner(list(map(to_rational, self.series())), (x - 1) * sp.S.Half)


_HELD = {sp.chebyshevt: T, sp.chebyshevu: U}
_JACOBI = (sp.legendre, sp.gegenbauer, sp.jacobi)
_BY_GAMMA: dict[type, Callable[..., arb]] = {
    sp.factorial: lambda n: (n + 1).gamma(),
    sp.rf: arb.rising,
    sp.binomial: lambda n, k: (n - k + 1).rising(k) / (k + 1).gamma(),
}


def chebyshev(kind: type, n: int, x: Any, tidy: Callable[[Any], Any] = lambda value: value) -> Any:
    """Return T_n(x) or U_n(x) in O(log n) products: (x + r)^n = T_n + U_(n-1) r, r^2 = x^2 - 1."""
    power = n if kind == T else n + 1
    square = x * x - 1
    first, second = x * 0 + 1, x * 0
    for bit in bin(abs(power))[2:]:
        first, second = tidy(first * first * 2 - 1), tidy(first * second * 2)
        if bit == "1":
            first, second = tidy(first * x + second * square), tidy(first + second * x)
    return first if kind == T else second * (-1 if power < 0 else 1)


def at_stage(expression: sp.Expr, stages: int) -> sp.Expr:
    """Return ``expression`` for this stage count."""
    return with_values(expression, {s: sp.Integer(stages)})


def with_values(expression: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """Put ``values`` in. Finite sums are written out, and orthogonal polynomials stay whole."""
    if expression in values:
        return values[expression]
    if isinstance(expression, sp.CRootOf) or not expression.has(
        *values, *_HELD, *_JACOBI, sp.Sum, sp.Product
    ):
        return expression
    if isinstance(expression, sp.Sum | sp.Product):
        return _written_out(expression, values)
    if isinstance(expression, sp.Piecewise | sp.Subs | sp.Derivative):
        return expression.subs(values).doit()
    arguments = [with_values(argument, values) for argument in expression.args]
    kind = _HELD.get(expression.func, expression.func)
    if kind in (T, U) and arguments[0].is_Integer:
        n, x = arguments
        return to_rational(chebyshev(kind, int(n), to_fmpq(x))) if x.is_Rational else kind(n, x)
    if kind in _JACOBI and (held := _as_jacobi(kind, *arguments)) is not None:
        return held
    return expression.func(*arguments)


def _written_out(node: sp.Sum | sp.Product, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    *inner, (index, *ends) = node.limits
    first, last = (with_values(end, values) for end in ends)
    if not (first.is_Integer and last.is_Integer and last >= first - 1):
        return node.subs(values).doit()
    spend(int(last - first) * 1e-3, "writing out a sum or a product")
    term = node.func(node.function, *inner) if inner else node.function
    terms = [with_values(term, {**values, index: k}) for k in sp.Range(first, last + 1)]
    return sp.Add(*terms) if isinstance(node, sp.Sum) else sp.Mul(*terms)


def _as_jacobi(kind: type, n: sp.Expr, *rest: sp.Expr) -> sp.Expr | None:
    *given, x = rest
    if not (n.is_Integer and n >= 0 and all(a.is_Rational for a in given)):
        return None
    a, b = [given[0] - sp.S.Half] * 2 if kind == sp.gegenbauer else given or [sp.S.Zero] * 2
    if min(a, b) <= -1:
        return None
    held = Jacobi(n, a, b, x)
    scale = sp.rf(2 * a + 1, n) / sp.rf(a + 1, n) if kind == sp.gegenbauer else 1
    if x.is_Rational:
        return scale * to_rational(fmpq_poly(held.series())(to_fmpq((x - 1) / 2)))
    return scale * held


def evaluate(expression: sp.Expr, leaf: Callable[[sp.Expr], Any]) -> Any:
    """Return the value of a rational expression. ``leaf`` gives those of z and of constants."""
    known: dict[sp.Expr, Any] = {}

    def value(node: sp.Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sp.Expr) -> Any:
        if node == z or z not in node.free_symbols:
            return leaf(node)
        if node.is_Add or node.is_Mul:
            return reduce(operator.add if node.is_Add else operator.mul, map(value, node.args))
        if node.is_Pow and node.exp.is_Integer:
            return value(node.base) ** int(node.exp)
        if isinstance(node, Orthogonal):
            return node.at(value(node.args[-1]))
        raise Undecided(f"{node} is not rational in z")

    return value(expression)


def ball(constant: sp.Expr) -> arb:
    """Return a ball around a real constant, at the working precision."""
    return BallFunction(constant, 1)(None)


class BallFunction:
    """An expression in z as a function on balls, for a stage count that may be astronomical.

    With ``estimate``, Jacobi polynomials are asymptotic, and the balls need not hold the value.
    """

    def __init__(self, expression: sp.Expr, stages: int, estimate: bool = False) -> None:
        self._stages, self._operations, self._estimate = stages, 0, estimate
        self._function = self._compile(sp.sympify(expression))

    def __call__(self, point: arb | acb | None) -> Any:
        """Return a ball that contains the value."""
        spend(self._operations * (1e-6 + product_cost(ctx.prec)), "evaluation in balls")
        return self._function(point)

    def _compile(self, node: sp.Expr) -> Callable[[Any], Any]:
        function = self._translate(node)
        if z in node.free_symbols:
            self._operations += len(node.args)
            return function
        constant = function(None)
        return lambda _: constant

    def _integer(self, node: sp.Expr) -> int | None:
        value = node.xreplace({s: sp.Integer(self._stages)}) if node.is_polynomial(s) else node
        return int(value) if value.is_Integer else None

    def _translate(self, node: sp.Expr) -> Callable[[Any], Any]:
        if node == z:
            return lambda point: point
        if node == s or node.is_Rational:
            number = fmpq(self._stages) if node == s else fmpq(node.p, node.q)
            return lambda _: arb(number)
        if node in _CONSTANTS:
            return lambda _: _CONSTANTS[node]()
        if isinstance(node, Sealed):
            return self._compile(node.value)
        if isinstance(node, sp.CRootOf):
            return lambda _: _real_root(tuple(node.poly.all_coeffs()), node.index, ctx.prec)
        if isinstance(node, Jacobi):
            series, argument = arb_poly(node.series()), self._compile(node.args[-1])
            self._operations += series.degree() // 2
            return lambda point: series((argument(point) - 1) / 2)
        kind = _HELD.get(node.func, node.func)
        if kind in (T, U) and (degree := self._integer(node.args[0])) is not None:
            argument = self._compile(node.args[1])
            self._operations += 4 * degree.bit_length()
            return lambda point: chebyshev(kind, degree, argument(point))
        if node.is_Pow and (power := self._integer(node.exp)) is not None:
            base = self._compile(node.base)
            return lambda point: base(point) ** power
        if node.is_Add or node.is_Mul or node.is_Pow:
            parts = [self._compile(argument) for argument in node.args]
            join = operator.add if node.is_Add else operator.mul if node.is_Mul else operator.pow
            return lambda point: reduce(join, [part(point) for part in parts])
        if isinstance(node, sp.Abs | sp.Min | sp.Max) and z not in node.free_symbols:
            values = [self._compile(argument)(None) for argument in node.args]
            pick = arb.min if isinstance(node, sp.Min) else arb.max
            return lambda _: abs(values[0]) if len(values) == 1 else reduce(pick, values)
        if node.func in _BALL_FUNCTIONS and len(node.args) == 1:
            argument = self._compile(node.args[0])
            return lambda point: getattr(argument(point), node.func.__name__)()
        if self._estimate and node.func in (*_JACOBI, *_BY_GAMMA):
            parts = list(map(self._compile, node.args))
            self._operations += 200
            return lambda point: _estimated(node.func, *(part(point) for part in parts))
        cheap = self._stages <= _LARGEST_EXPANDED or not node.has(s) or isinstance(node, _CHEAP)
        if cheap and (member := at_stage(node, self._stages)) != node:
            return self._compile(member)
        raise Undecided(f"{node} cannot be evaluated in ball arithmetic")


def _estimated(kind: type, n: arb, *rest: Any) -> Any:
    """Return a factorial, or a Jacobi polynomial by Hilb's formula, which is exact at ±1."""
    if kind in _BY_GAMMA:
        return _BY_GAMMA[kind](n, *rest)
    *given, x = rest
    a, b = [given[0] - 0.5] * 2 if kind == sp.gegenbauer else given or [arb(0)] * 2
    scale = (2 * a + 1).rising(n) / (a + 1).rising(n) if kind == sp.gegenbauer else arb(1)
    if x.real < 0:
        a, b, x, scale = b, a, -x, scale * n.cos_pi()
    half = ((1 - acb(x.mid())) / 2).sqrt().asin()
    argument, order = (-(((n + (a + b + 1) / 2) * half) ** 2)).mid(), (a + 1).mid()
    # The series cancels heavily until the asymptotic one takes over.
    for bits in (ctx.prec, 4 * ctx.prec, 16 * ctx.prec):
        with ctx.workprec(bits):
            value = argument.hypgeom_0f1(order)
        if value.rel_accuracy_bits() > 256:
            break
    value *= half.sinc() ** (-a - 0.5) * half.cos() ** (-b - 0.5)
    value *= scale * (a + 1).rising(n) / (n + 1).gamma()
    return value.real if isinstance(x, arb) else value


@lru_cache(maxsize=1024)
def _real_root(coefficients: tuple[sp.Rational, ...], index: int, bits: int) -> arb:
    """Return the root that sympy numbers so: the real ones come first, in order."""
    with ctx.workprec(bits):
        roots = fmpq_poly(list(map(to_fmpq, coefficients[::-1]))).complex_roots()
        real = sorted((root.real for root, _ in roots if root.imag == 0), key=arb.mid)
    return real[index] if index < len(real) else arb.nan()


def rounded_down(value: arb, digits: int) -> sp.Rational:
    """Return so many digits of a positive number, which are no more than it."""
    place = math.floor(float(value.mid().log() / arb(10).log()))
    unit = sp.Integer(10) ** (place + 1 - digits)
    return sp.floor(fraction(value.lower()) / unit) * unit


def fraction(point: arb) -> sp.Rational:
    """Return the midpoint of a ball, exactly."""
    mantissa, exponent = point.mid().man_exp()
    return sp.Integer(int(mantissa)) * sp.Integer(2) ** int(exponent)
