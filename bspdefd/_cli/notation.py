"""Reading a formula as a paper prints it. It is parsed, never executed."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from bspdefd._symbolic.algebra.rounding import Decimal, is_rounded, rational
from bspdefd._symbolic.algebra.sizes import require_digits, require_modest, require_printable
from bspdefd.symbols import s, z, zeta

_NAMES = {
    "s": s, "z": z, "zeta": zeta, "ζ": zeta, "oo": sp.oo, "inf": sp.oo, "infty": sp.oo, "∞": sp.oo,
    "pi": sp.pi, "π": sp.pi, "E": sp.E, "e": sp.E,
}  # fmt: skip
_POLYNOMIALS = {"chebyshevt", "chebyshevu", "legendre", "gegenbauer", "jacobi"}
_FUNCTIONS = {
    "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "coth", "asin", "acos",
    "atan", "asinh", "acosh", "atanh", "Abs", "Rational", "factorial", "binomial", *_POLYNOMIALS,
}  # fmt: skip
_ALIASES = {"ln": "log", "abs": "Abs", "arccos": "acos", "arccosh": "acosh", "arcosh": "acosh"}
_INDEXED = {"T_": "chebyshevt", "U_": "chebyshevu", "P_": "legendre"}
_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "eta",
    "theta",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "rho",
    "sigma",
    "tau",
    "phi",
    "chi",
    "psi",
    "omega",
]
_COMMANDS = {"frac", *_GREEK, *_NAMES, *_ALIASES, *_FUNCTIONS}
_TWO_READINGS = {
    r"\\sqrt\s*\[": "write a root that has an index as a power, such as 2^(1/3)",
    r"(?<![\w^.])[0-9]+\s*\\frac\s*\{\s*[0-9]+\s*\}\s*\{\s*[0-9]+\s*\}": (
        "a number before a fraction may be a sum or a product: write + or *"
    ),
    r"\.[0-9]*\([0-9]+\)": "digits in brackets may repeat, or multiply: write a fraction, or *",
}
_HIGHEST_EXPANDED = 256
_LONGEST_RADICAND = 300

_SIGNS = str.maketrans(dict(zip("−–—‐·⋅∙×∗÷∕⁄ˆ", "----*****///^", strict=True)))
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ᶻˢ"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉₊₋ₛ"
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r"|[TUP]_(?=[({]|(?:[0-9]+|s)\s*[(\[])"
    r"|[A-Za-z_][A-Za-z0-9_]*|[^\W\d_](?:_?[0-9]+)?|\*\*|\S"
)


def _applied(function: Callable[..., sp.Expr], *arguments: sp.Expr) -> sp.Expr:
    """Return ``function(*arguments)``, which is measured before sympy works it out."""
    if function is sp.Rational:
        return arguments[0] / sp.Mul(*arguments[1:])
    held = function(*arguments, evaluate=False)
    require_modest(held, "it", {s: sp.S.One, **{x: rational(x) for x in held.atoms(Decimal)}})
    if held.is_Pow and not held.exp.is_Integer:
        # sympy looks for the factors of a number under a root.
        require_digits(require_modest(held.base, "it").bits, "a root in it", _LONGEST_RADICAND)
    degree = arguments[0] if function.__name__ in _POLYNOMIALS else sp.S.Zero
    if degree.is_Integer and abs(degree) > _HIGHEST_EXPANDED:
        return held
    value = function(*arguments)
    require_printable(value, "it")
    return value


def _plain(text: str) -> str:
    """Return ``text`` without raised or lowered characters, and without TeX's decoration."""

    def level(run: re.Match[str]) -> str:
        return unicodedata.normalize("NFKC", run[0])

    text = re.sub(r"\\(?:left|right)\b|\\[,;! ]|\$", " ", text)
    text = re.sub(r"\\(?:cdot|times)\b", "*", text)
    text = re.sub(r"\\[tdc]frac(?![A-Za-z])", r"\\frac", text)
    for command in re.findall(r"\\([A-Za-z]+)", text):
        if command.lower().removeprefix("var") not in _COMMANDS:
            raise ValueError(f"\\{command} is not a known command")
    for pattern, reason in _TWO_READINGS.items():
        if re.search(pattern, text):
            raise ValueError(reason)
    text = re.sub(r"\\(?=[A-Za-z])", " ", text)
    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda run: f"^({level(run)})", text)
    text = re.sub(f"(?<=[TUP])[{_SUBSCRIPTS}]+", lambda run: f"_({level(run)})", text)
    if re.search("[0-9][¼-¾⅐-⅞]", text):
        raise ValueError("a number before a fraction may be a sum or a product: write + or *")
    text = re.sub("[¼-¾⅐-⅞]", lambda run: f"({level(run)})", text)
    return unicodedata.normalize("NFKC", text.translate(_SIGNS)).translate(_SIGNS)


class _Reader:
    """A recursive descent. Factors that stand side by side are multiplied."""

    def __init__(self, text: str, known: Mapping[str, sp.Expr], any_name: bool) -> None:
        found = list(_TOKEN.finditer(text := _plain(text)))[::-1]
        self._tokens = ["", *(token[0] for token in found)]
        self._is_spaced = [True, *(text[: token.start()].endswith(" ") for token in found)]
        self._known, self._any_name = known, any_name

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def _unexpected(self, wanted: str) -> ValueError:
        return ValueError(f"{wanted} should come before {self._tokens[-1] or 'the end'}")

    def whole(self) -> list[sp.Expr]:
        found = self._list()
        if self._tokens[-1]:
            raise self._unexpected("an operator or an opening bracket")
        return found

    def _list(self) -> list[sp.Expr]:
        found = [self._sum()]
        while self._take(",") and self._tokens[-1] not in ("", ")"):
            found.append(self._sum())
        return found

    def _bracketed(self) -> list[sp.Expr]:
        if not (opening := self._take(*_BRACKETS)):
            raise self._unexpected("a bracket")
        found = self._list()
        if not self._take(_BRACKETS[opening]):
            raise self._unexpected(_BRACKETS[opening])
        return found

    def _group(self) -> sp.Expr:
        value, *more = self._bracketed()
        if more:
            raise ValueError("a comma stands inside a formula; decimals take a point")
        return value

    def _sum(self) -> sp.Expr:
        value = self._product()
        while sign := self._take("+", "-"):
            value = value + self._product() if sign == "+" else value - self._product()
        return value

    def _starts_a_factor(self) -> bool:
        return self._tokens[-1][:1].isalnum() or self._tokens[-1] in (*_BRACKETS, "√")

    def _is_glued(self) -> bool:
        """Return whether a factor follows with no space before it."""
        return self._starts_a_factor() and not self._is_spaced[len(self._tokens) - 1]

    def _product(self) -> sp.Expr:
        value, operator = self._signed(), None
        while True:
            if self._starts_a_factor():
                if operator == "/":
                    raise ValueError(
                        f"what follows a division, from {self._tokens[-1]} on, may be above or "
                        "below the line: write a/(b c), or (a/b) c"
                    )
                if self._tokens[-1][0] in "0123456789.":
                    raise self._unexpected("an operator")
                value *= self._power()
            elif operator := self._take("*", "/"):
                value = value * self._signed() if operator == "*" else value / self._signed()
            else:
                return value
            require_printable(value, "it")

    def _signed(self) -> sp.Expr:
        if sign := self._take("+", "-"):
            return -self._signed() if sign == "-" else self._signed()
        return self._power()

    def _power(self) -> sp.Expr:
        name, base = self._tokens[-1], self._atom()
        if self._take("!"):
            base = _applied(sp.factorial, base)
        if not self._take("^", "**"):
            return base
        is_closed = self._tokens[-1] in _BRACKETS
        exponent = self._signed()
        if self._tokens[-1] == "(" and self._may_be_a_function(name, base):
            raise ValueError(
                f"a power of {name} before a bracket may be a value or a product: write "
                f"{name}(...)^2, or *"
            )
        if not is_closed and self._is_glued() and self._tokens[-1] not in _BRACKETS:
            raise ValueError(
                f"{self._tokens[-1]} may be in the exponent before it or not: write brackets or *"
            )
        return _applied(sp.Pow, base, exponent)

    def _may_be_a_function(self, name: str, value: sp.Expr) -> bool:
        if name in self._known:
            return value is self._known[name]
        return value.is_Symbol and name[0].isupper() and name not in _NAMES

    def _atom(self) -> sp.Expr:
        token = self._tokens[-1]
        if token in _BRACKETS:
            return self._group()
        if not (
            token[:1].isalnum() or token[:1] == "_" or token in ("√", "∞") or token[1:].strip("*")
        ):
            raise self._unexpected("a number, a name or a bracket")
        self._tokens.pop()
        if token[0] in "0123456789.":
            return _number(token)
        if token == "√":
            is_closed, value = self._tokens[-1] in _BRACKETS, self._atom()
            if not is_closed and self._is_glued():
                raise ValueError("it is not clear where the root ends: write brackets or *")
            return _applied(sp.Pow, value, sp.S.Half)
        if token == "frac":
            return self._group() / self._group()
        if token in _INDEXED:
            return _applied(getattr(sp, _INDEXED[token]), self._index(), self._group())
        if (name := _ALIASES.get(token, token)) in _FUNCTIONS:
            return _applied(getattr(sp, name), *self._bracketed())
        return self._named(token)

    def _index(self) -> sp.Expr:
        if self._tokens[-1] in _BRACKETS:
            return self._group()
        return s if self._take("s") else _number(self._tokens.pop())

    def _named(self, name: str) -> sp.Expr:
        is_called = self._tokens[-1] == "("
        if name in self._known:
            if not is_called:
                return self._known[name]
            if (argument := self._group()).subs(z, 0) != 0:
                raise ValueError(f"{name}(...) may be a value or a product: write {name}*(...)")
            return self._known[name].xreplace({z: argument})
        if name in _NAMES and not (self._any_name and name == "e" and self._tokens[-1] != "^"):
            return _NAMES[name]
        is_letter = re.fullmatch(r"[^\W\d](_?\d+)?", name) or name.rstrip("_0123456789") in _GREEK
        is_product = is_letter and not name[0].isupper() and self._tokens[-3:-1] != [")", "z"]
        if is_called and not is_product:
            raise ValueError(f"{name} is not a known function")
        if not self._any_name:
            if name in ("A", "B", "L", "i", "I"):
                raise ValueError(f"{name} has no meaning here; only B may be written with A")
            if re.fullmatch(r"[zs]\d+", name) or (
                not is_letter and re.fullmatch(r"\w*(z|zeta)\d*|[zs]\w?|\ws", name)
            ):
                raise ValueError(f"{name} may be a name, a product or a power: write * or ^")
        return sp.Symbol(name)


def _number(token: str) -> sp.Expr:
    if token.replace("_", "").isdigit():
        require_digits(int(len(token) / math.log10(2)), "it")
        return sp.Integer(int(token))
    if math.isinf(value := float(token)):
        raise ValueError("it has a float that is past the limit of double precision")
    return Decimal(repr(value)) if is_rounded(value) else rational(value)


def read(text: str, known: Mapping[str, sp.Expr], is_list: bool = False) -> Any:
    """Return the formula, or a list of them. Raises ValueError.

    ``known`` has the functions of z that it may be written with. Other names are parameters.
    """
    if is_list and (inner := re.fullmatch(r"\s*[(\[](.*)[)\]]\s*", text)) and _is_whole(inner[1]):
        text = inner[1]
    found = _Reader(text, known, any_name=is_list).whole()
    if not is_list and len(found) > 1:
        raise ValueError("a comma stands inside a formula; decimals take a point")
    return found if is_list else found[0]


def _is_whole(text: str) -> bool:
    """Return whether no bracket closes before it has opened."""
    return all(text[:k].count("(") >= text[:k].count(")") for k in range(len(text) + 1))
