"""What tells one forward run from another, between ranks and in a checkpoint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from bspdefd._errors import ProblemError, StatementWarning, warn
from bspdefd._forward.observables import Observable
from bspdefd._forward.stepper import Stepper
from bspdefd._job import fingerprint
from bspdefd._job.identity import Datum, Identity, identity_of, require_same_data
from bspdefd._noise.inputs import labelled


def require_same_run(stepper: Stepper, observed: Mapping[str, Observable]) -> None:
    """Raise on every rank unless all have the same problem and observables."""
    traced = {f"observable {name!r}": x.stated for name, x in observed.items() if not x.eager}
    stepper.require_same_data(**traced)
    mesh = stepper.problem.forms.mesh
    captured = {
        f"observable {name!r}": [
            x
            for x in each.stated
            if isinstance(x, fd.Constant)
            or (isinstance(x, fd.Function) and x.function_space().mesh() is mesh)
        ]
        for name, each in observed.items()
        if each.eager
    }
    try:
        if captured:
            require_same_data(stepper.team, stepper.problem.forms, captured)
    except ProblemError as difference:
        # What Python code captures may be scratch space, which can differ and do no harm.
        warn(str(difference), StatementWarning)


def identity_of_run(stepper: Stepper, observed: Mapping[str, Observable]) -> Identity:
    """Return the identity. An observable that is Python code is known also by one of its values."""
    found: dict[str, list[Any]] = stepper.data()
    for name, observable in observed.items():
        found[f"observable {name!r}"] = stated = list(observable.stated)
        if observable.eager:
            # A Function that it captures may be scratch space. If not, it shows in the value.
            stated[:] = [x for x in stated if not isinstance(x, fd.Function)]
            try:
                value = observable.evaluate(fingerprint.trial_fields(stepper.rows, 1))[0]
            except ProblemError:
                continue  # it need not be defined for fields that no sample reaches
            stated.append(f"{value:.6g}" if abs(value) > 1e-12 else "0")
    stated_problem = stepper.reading.stated
    identity = identity_of(
        stated_problem.forms, stepper.rows, labelled(found, stated_problem.input_records)
    )
    return {"times": Datum("", stepper.time.times), **identity}


def data_fingerprints(
    stepper: Stepper, observed: Mapping[str, Observable]
) -> dict[str, list[float]]:
    """Return the fingerprints by which a checkpoint of version 1 knows the data."""
    if stepper.problem.inputs:
        return {"random inputs": [0.0, 1.0]}  # which that version did not have
    rows, op, T = stepper.rows, stepper.operations, stepper.problem.T
    u = fingerprint.trial_fields(rows, 2) * np.array([[1.0], [-3.0]])
    found = fingerprint.of_linear_part(stepper.linear, T)
    found["initial value"] = fingerprint.summary(rows, op.initial())
    dW = None
    if stream := stepper.randomness.stream(range(2)):
        dW, noise = stream(len(stepper.time.steps) - 1), stepper.randomness.samplers[0].rows
        found["noise"] = fingerprint.summary(noise, dW[0]) if noise and len(dW) == 1 else []
    for t in (fraction * T for fraction in fingerprint.FRACTIONS):
        loads = {"boundary data": op.boundary_load(t, 1.0, 0 * u)}
        if "F" in op.terms:
            loads["drift"] = op.load(t, u, 1.0, None)
        if "W" in op.terms:
            loads["diffusion"] = op.load(t, u, 0.0, dW)
        for name, load in loads.items():
            found.setdefault(name, []).extend(fingerprint.summary(rows, load))
    for name, observable in observed.items():
        value = float(observable.evaluate(u[:1])[0])
        found[f"observable {name!r}"] = [value, 1e2 * abs(value) + 1e-3]
    return found
