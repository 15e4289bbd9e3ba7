"""A digital on one of two states, on an ensemble, against its closed form."""

import math
import sys

import firedrake as fd
import numpy as np
from bspdefd.schemes import theta_set3
from scipy.stats import norm

import bspdefd as bs

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
V = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=ensemble.comm), "CG", 1)
states = [bs.Diffusion(lambda t, w: -w, 1, 0.5), bs.Diffusion(0.3, lambda t, w: 0.2 * w, 1)]
problem = bs.BackwardProblem(
    V, 1, terminal=lambda w: fd.conditional(w[0] > 0.1, w[1], 0), state=states
)


def exact(t, w):
    decay = math.exp(t - 1)
    deviation, mean = math.sqrt((1 - decay**2) / 2), w[1] + 0.3 * (1 - t)
    d = (w[0] * decay - 0.1) / deviation
    return [norm.cdf(d) * mean, norm.pdf(d) * decay / deviation * mean, norm.cdf(d) * 0.2 * w[1]]


options = {
    "ensemble": ensemble,
    "checkpoint": f"{sys.argv[1]}/run.zip",
    "history": bs.History(f"{sys.argv[1]}/run.h5", times=[0.5], paths=[1]),
}
first = bs.solve(problem, theta_set3.scheme, 4, **options)
again = bs.solve(problem, theta_set3.scheme, 4, resume=True, **options)
assert again.xi_error == first.xi_error
for fields in (first, again, again.at(0.5, (0.3, 1.2))):
    found = [fields.y.dat.data_ro[0], *fields.z.dat.data_ro[0]]
    np.testing.assert_allclose(found, exact(fields.t, fields.w), 2e-4)
print("agrees")
