"""How strongly noise enters through a gradient, and whether the scheme can bear that.

The equation du = k u_xx dt + ρ sqrt(2k) u_x dW is stable for ρ <= 1. With G the derivative in u of
the noise's load, ρ² is the greatest E|G v|² / (2 dt v.K v), where the norm is that of M^-1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Grad

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.matrix import Matrix
from bspdefd._blocks.algebra.spectrum import eigenvalue_range, largest_ratio
from bspdefd._blocks.evaluate import assign
from bspdefd._blocks.kernels.native import Block
from bspdefd._forward.diffusions import Term, has_gradient
from bspdefd._forward.loads import Blocks
from bspdefd._forward.problem import ForwardStatement
from bspdefd._guard.models import Model, Reals
from bspdefd._noise.randomness import Randomness
from bspdefd._numbers import TimeGrid

# A field's covariance at each node is estimated from samples, which can overstate ρ by this factor.
_BLOCKS, _BLOCK, _SAMPLING = 32, 32, 1.06
# The noise may feed a mode with this much of its own variance before that is warned of.
_GAIN = 1.03
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_Product = Callable[[Block], Block]


def gain(model: Model, k: Reals, rho: float, steps: int, stratonovich: bool) -> float:
    """Return the largest share of its variance that ``steps`` hand back to a mode dt λ = k."""
    mean, variance = 0 * k, 2 * rho**2 * k
    if stratonovich:
        # The midpoint rule turns the mode by the angle 2 atan(φ/2), where φ has that variance.
        squares = np.outer(variance, _NODES**2)
        mean = -(squares / (2 + squares / 2)) @ _WEIGHTS / _WEIGHTS.sum()
        variance = -mean * (2 + mean)
    return float(np.nan_to_num(variance * model.response(k, mean, steps), nan=np.inf).max())


def _oriented(G: Matrix, linear: LinearPart) -> tuple[_Product, _Product]:
    """Return the products with G and its transpose; first the one that does less to a constant.

    Short waves see no difference, but in divergence form G itself has terms without derivatives.
    """
    products, ones = (G.__matmul__, G.transposed_times), np.ones((1, linear.rows.size))
    images = np.concatenate([times(ones) for times in products])
    images[:, linear.fixed] = 0.0
    own, transposed = linear.rows.largest(images)
    return products if own <= transposed else (products[1], products[0])


class Correlation:
    """The check of a problem whose noise multiplies u, and has a derivative of u or of v."""

    def __init__(
        self, problem: ForwardStatement, randomness: Randomness, model: Model, time: TimeGrid
    ) -> None:
        self._problem, self._randomness, self._model, self._time = problem, randomness, model, time
        self._which = [
            i
            for i in range(len(problem.terms))
            if problem.multiplies(i) and problem.has_gradient(i)
        ]
        self._roots: dict[int, list[Block]] = {}
        self.applies = bool(self._which) and problem.alpha == 1 and not problem.forms.constraints

    def fault(self, t: float, u: Block, inputs: Blocks, linear: LinearPart) -> str | None:
        """Return what is wrong, if anything, for the member that has ``u`` and ``inputs``."""
        problem, time, mass_solver = self._problem, self._time, linear.mass_solver
        stiffness = linear.parts(t)[0]
        problem.t.assign(t)
        for placeholder, block in zip([problem.u, *problem.inputs], [u, *inputs], strict=True):
            assign(placeholder, block[0])
        stiffest = eigenvalue_range(stiffness, mass_solver)[1]
        if isinstance(problem.drift, ufl.Form) and has_gradient(problem.drift, problem.u):
            form = self._principal(problem.drift)
            if not form.empty():
                stiffness = stiffness.plus(
                    -0.5, Matrix.assemble(form + fd.adjoint(form), linear.rows)
                )
        least, largest = eigenvalue_range(stiffness, mass_solver)
        if least < -0.1 * largest:
            return None  # no parabolic equation, but one of waves, say
        shift = 0.01 / problem.T + 1e-10 * largest - 2 * min(least, 0.0)
        slopes = list(self._slopes(linear))
        if not (slopes and all(each.finite for each in slopes)):
            return None

        products = [_oriented(G, linear) for G in slopes]

        def spread(v: Block) -> Block:
            parts = [
                back(np.asarray(mass_solver.solve(forth(v[:, 0])))) for forth, back in products
            ]
            return np.sum(parts, axis=0)[:, None]

        pencil = mass_solver.for_matrix(stiffness.plus(shift, linear.mass))
        rho = math.sqrt(max(largest_ratio(spread, pencil), 0.0) / 2)
        sampled = any(not problem.active_noises[i].is_brownian for i in self._which)
        return self._verdict(rho, rho / _SAMPLING if sampled else rho, time.largest * stiffest)

    def _verdict(self, rho: float, surely: float, stiffest: float) -> str | None:
        stratonovich, steps = self._problem.stratonovich, len(self._time.steps)
        found = f"the noise enters through a gradient with the correlation ρ = {rho:.3g}"
        if surely**2 > _GAIN and not stratonovich:
            return (
                f"{found}. Above 1 it outweighs the operator, so the Itô equation is ill-posed: "
                "short waves grow without bound as the mesh is refined. The result cannot be "
                "trusted. If you meant transport by the noise, pass stratonovich=True."
            )
        k = stiffest * np.append(np.geomspace(1e-8, 1, 60), np.linspace(0, 1, 600)[1:] ** 2)
        if stiffest <= 0 or gain(self._model, k, surely, steps, stratonovich) <= _GAIN:
            return None
        low, high = 0.0, surely
        for _ in range(12):
            middle = (low + high) / 2
            stable = gain(self._model, k, middle, steps, stratonovich) <= 1 + 1e-6
            low, high = (middle, high) if stable else (low, middle)
        return (
            f"{found}, which is past the scheme's correlation limit, {low:.3g} at this step: it "
            "amplifies short waves that the equation damps. The result cannot be trusted. "
            "Implicit Euler has no such limit."
        )

    def _principal(self, term: Term) -> ufl.Form:
        """Return the derivative in u of a term's load, less its part that has no derivatives."""
        problem, forms = self._problem, self._problem.forms
        whole = expand_derivatives(fd.derivative(forms.load(term), problem.u, forms.trial))
        flat = {Grad(x): ufl.zero(Grad(x).ufl_shape) for x in (forms.trial, forms.test)}
        within = [each for each in whole.integrals() if "interior" not in each.integral_type()]
        rest = ufl.replace(ufl.Form(within), flat)
        return whole if rest.empty() else whole - rest

    def _slopes(self, linear: LinearPart) -> Iterator[Matrix]:
        """Yield G for each of some increments, whose squares add up to the noise's covariance."""
        for i in self._which:
            form = self._principal(self._problem.terms[i])
            if i not in self._roots:
                self._roots[i] = list(self._root(i))
            for increment in () if form.empty() else self._roots[i]:
                assign(self._problem.increments[i], increment)
                yield Matrix.assemble(form, linear.rows)

    def _root(self, i: int) -> Iterator[Block]:
        """Yield the columns of the root of noise ``i``'s covariance at each node, in unit time."""
        increment = self._problem.increments[i]
        if not isinstance(increment, fd.Function):
            yield from np.eye(math.prod(increment.ufl_shape))
            return
        width = math.prod(increment.ufl_shape)
        total = np.zeros((increment.dat.data_ro.size // width, width, width))
        for first in range(0, _BLOCKS * _BLOCK, _BLOCK):
            block = self._randomness.samplers[i].stream(range(first, first + _BLOCK))(0)
            values = np.reshape(block, (_BLOCK, len(total), width))
            total += np.einsum("sni,snj->nij", values, values)
        variances, axes = np.linalg.eigh(total / (_BLOCKS * _BLOCK * self._time.steps[0]))
        yield from np.einsum("nik,nk,njk->jni", axes, np.sqrt(variances.clip(0)), axes)
