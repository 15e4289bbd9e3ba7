"""The loads of a forward problem's drift and noises, in one kernel where a step needs both."""

from __future__ import annotations

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Form

from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.algebra.member_form import MemberJacobian
from bspdefd._blocks.algebra.member_matrix import MemberMatrix
from bspdefd._blocks.evaluate import Load
from bspdefd._blocks.kernels.native import Block
from bspdefd._blocks.nodal_load import NodalLoad, has_nodal_values
from bspdefd._blocks.ranks.rows import values_in
from bspdefd._forms.reductions import substitute
from bspdefd._forms.symbols import Placeholder
from bspdefd._forward.diffusions import Term
from bspdefd._forward.problem import ForwardStatement

Blocks = Sequence[Block]
"""A block for each noise, or for each random input."""


class Loads:
    """Evaluates the ``terms`` that the problem has: "F", the drift, and "W", those of the noises.

    In Stratonovich's calculus the diffusions are taken at u + w/2, where M w = g dW is the jump
    that the noise causes. That needs no covariance, so it serves every noise and every diffusion.
    ``joined`` tells that the steps ask for both terms at once.
    """

    def __init__(
        self, problem: ForwardStatement, linear: LinearPart, fast: bool, joined: bool
    ) -> None:
        rows = linear.rows
        # With a lumped mass, its diagonal has the weights of the rule at the nodes.
        nodal = fast and problem.forms.lumped and not rows.is_mixed
        self._nodal_weights = linear.plain_mass.diagonal if nodal else None
        self._problem, self._rows, self._fast, self._joined = problem, rows, fast, joined
        self._weight = Placeholder(0.0, name="dt")
        self._middle = fd.Function(problem.forms.space)
        moving = [i for i in range(len(problem.terms)) if problem.multiplies(i)]
        self.has_midpoint = problem.stratonovich and bool(moving)
        self.transports = self.has_midpoint and any(map(problem.has_gradient, moving))
        """Whether each step makes a matrix and a factor for each member."""
        noise = problem.terms
        if self.has_midpoint:
            noise = [substitute(term, {problem.u: self._middle}) for term in noise]
        self._terms: dict[str, list[Term]] = {
            "F": [] if problem.drift is None else [self._weight * problem.drift],
            "W": noise,
            "J": [noise[i] for i in moving],
        }
        self.terms = [
            name
            for name in "FW"
            if self._terms[name]
            and not expand_derivatives(problem.forms.load(*self._terms[name])).empty()
        ]
        self._loads: dict[str, Load] = {}
        self._jacobians: dict[str, MemberJacobian] = {}

    def _load(self, names: str) -> Load:
        if names not in self._loads:
            problem = self._problem
            terms = [term for name in names for term in self._terms[name]]
            placeholders = [problem.u, *[self._middle] * self.has_midpoint]
            placeholders += [*problem.increments, *problem.inputs]
            given = ("drift or diffusion", problem.forms.load(*terms), self._rows, placeholders)
            value = self._nodal_value(terms)
            if value is None or self._nodal_weights is None:
                self._loads[names] = Load(*given, self._fast)
            else:
                self._loads[names] = NodalLoad(*given, value, self._nodal_weights)
        return self._loads[names]

    def _nodal_value(self, terms: list[Term]) -> Expr | None:
        if self._nodal_weights is None or any(isinstance(term, Form) for term in terms):
            return None
        value = sum(terms[1:], terms[0])
        return value if has_nodal_values(value, self._rows) else None

    def _blocks(self, u: Block, middle: Block, dW: Blocks | None, inputs: Blocks) -> list[Block]:
        noise = [u] * len(self._problem.increments) if dW is None else dW
        if inputs and len(inputs[0]) != len(u):
            inputs = [np.repeat(block, len(u), axis=0) for block in inputs]
        return [u, *[middle] * self.has_midpoint, *noise, *inputs]

    def _jacobian(self, name: str, unknown: fd.Function, blocks: list[Block]) -> MemberMatrix:
        if name not in self._jacobians:
            self._jacobians[name] = MemberJacobian(self._load(name), unknown)
        return self._jacobians[name](*blocks)

    def __call__(
        self,
        t: float,
        u: Block,
        weight: float,
        dW: Blocks | None,
        inputs: Blocks,
        linear: LinearPart,
    ) -> Block:
        """Return the load of ``weight * drift(t, u)`` and, given ``dW``, of the noises."""
        wanted = {"F": weight != 0, "W": dW is not None}
        names = "".join(name for name in self.terms if wanted[name])
        if not names:
            return np.zeros(u.shape)
        middle = u
        if self.has_midpoint and dW is not None:
            middle = u + 0.5 * self._jump(t, self._blocks(u, u, dW, inputs), linear)
        self.prepare(t, weight)
        return self._load(names)(*self._blocks(u, middle, dW, inputs))

    def prepare(self, t: float, weight: float) -> None:
        """Give the kernels the time, and the weight of the drift."""
        self._problem.t.assign(t)
        self._weight.assign(weight)

    def _jump(self, t: float, blocks: list[Block], linear: LinearPart) -> Block:
        problem = self._problem
        solver = linear.solver(0, t)
        problem.t.assign(t)
        if self.transports:
            # Explicit transport would amplify short waves. This is the implicit midpoint rule for
            # a linear diffusion, which keeps the norm if the equation does.
            slope = self._jacobian("J", self._middle, blocks)
            solver = solver.for_matrix(
                MemberMatrix.shared(solver.matrix, len(slope)).plus(-0.5, slope)
            )
        return solver.solve(self._load("J")(*blocks))

    def drift(self, t: float, u: Block, inputs: Blocks) -> Block:
        """Return the load of the drift, by a kernel that the steps have compiled."""
        if "F" not in self.terms:
            return np.zeros(u.shape)
        self._problem.t.assign(t)
        self._weight.assign(1.0)
        if not self._joined or "W" not in self.terms:
            return self._load("F")(*self._blocks(u, u, None, inputs))
        at_rest = [np.zeros((len(u), _length(dW))) for dW in self._problem.increments]
        return self._load("FW")(*self._blocks(u, u, at_rest, inputs))

    def drift_jacobian(self, t: float, u: Block, inputs: Blocks) -> MemberMatrix:
        """Return the derivative in u of the drift's load."""
        self._problem.t.assign(t)
        self._weight.assign(1.0)
        return self._jacobian("F", self._problem.u, self._blocks(u, u, None, inputs))


def _length(placeholder: fd.Function | fd.Constant) -> int:
    if isinstance(placeholder, fd.Function):
        return len(values_in(placeholder))
    return math.prod(placeholder.ufl_shape)
