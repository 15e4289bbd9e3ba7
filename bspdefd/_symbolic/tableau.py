"""The stability function of a Butcher tableau."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from bspdefd._errors import SchemeError
from bspdefd._symbolic.algebra.exact import unsealed
from bspdefd._symbolic.algebra.fields import field_with
from bspdefd._symbolic.algebra.sizes import TooLarge
from bspdefd.symbols import z

MOST_ROWS = 64


def entries(a: Any, b: Any) -> list[list[Any]]:
    """Return the rows of a, filled up with zeros if they stop at the diagonal, and then b."""
    try:
        rows = [list(row) for row in (a.tolist() if hasattr(a, "tolist") else a)]
        weights = list(b.flat if hasattr(b, "ndim") and 1 in (b.ndim, *b.shape) else b)
    except TypeError:
        raise SchemeError("a must be a square matrix, and b a list of its length") from None
    count, lengths = len(weights), [len(row) for row in rows]
    if count > MOST_ROWS:
        raise TooLarge(f"the tableau has {count} stages; the limit is {MOST_ROWS}")
    if not count or lengths not in ([count] * count, [*range(count)], [*range(1, count + 1)]):
        raise SchemeError(
            f"b has {count} entries, so a must be {count} by {count}, or its lower triangle; "
            f"its rows have {', '.join(map(str, lengths)) or 'no'} entries"
        )
    return [*([*row, *[0] * (count - len(row))] for row in rows), weights]


def _determinant(rows: list[list[Any]]) -> list[Any]:
    """Return the coefficients of det(I - z M), by Faddeev and LeVerrier's recurrence."""
    size, found = range(len(rows)), [rows[0][0] ** 0]
    power = rows
    for k in size:
        found.append(-sum((power[i][i] for i in size), found[0] * 0) / (k + 1))
        shifted = [[power[i][j] + found[-1] if i == j else power[i][j] for j in size] for i in size]
        power = [
            [sum((x * shifted[m][j] for m, x in enumerate(row) if x), found[0] * 0) for j in size]
            for row in rows
        ]
    return found


def stability_function(table: list[list[sp.Expr]]) -> sp.Expr:
    """Return 1 + z b (I - z a)^-1 1, which is det(I - z (a - 1 b)) / det(I - z a)."""
    *a, b = table
    matrices = [[[x - y for x, y in zip(row, b, strict=True)] for row in a], a]
    flat = [x for row in table for x in row]
    if all(x.is_Rational for x in flat):
        rational = (DomainMatrix.from_Matrix(sp.Matrix(m)).convert_to(sp.QQ) for m in matrices)
        top, bottom = (list(map(sp.QQ.to_sympy, matrix.charpoly())) for matrix in rational)
    else:
        symbols = sorted(sp.Tuple(*flat).free_symbols, key=str)
        field = field_with(flat, *symbols)
        exact = ([[field.element(x, *symbols) for x in row] for row in m] for m in matrices)
        top, bottom = ([unsealed(c.expression(*symbols)) for c in _determinant(m)] for m in exact)
    if all(x == 0 for k, row in enumerate(a) for x in row[k + 1 :]):
        return _polynomial(top) / sp.Mul(*(1 - row[k] * z for k, row in enumerate(a)))
    return _polynomial(top) / _polynomial(bottom)


def _polynomial(weights: list[sp.Expr]) -> sp.Expr:
    return sp.Add(*(weight * z**k for k, weight in enumerate(weights)))
