"""Draws every kind of noise and input, and saves them in an order that no partition changes."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import bspdefd as bs
from bspdefd._noise import variance
from bspdefd._noise.coupling import Coupling

sys.path.append(str(Path(__file__).parents[1]))
from sampled import SquaredExponential, randomness_of

variance.MOST_FOR_EXACT[2] = 50


def level(cells):
    mesh = fd.PeriodicRectangleMesh(cells, cells, 1, 0.2, direction="x")
    V, (x, _) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    series = bs.QWiener(1, lambda j: fd.sin(2 * j * fd.pi * x), terms=12)
    k = bs.RandomField(fd.FunctionSpace(mesh, "DG", 0), bs.MaternNoise(0.5))
    noises = [bs.MaternNoise(0.5), bs.BrownianNoise(), series, SquaredExponential(0.2)]
    return randomness_of(V, noises, initial=k * bs.RandomNumber(mesh))


def in_order(samplers, blocks):
    for sampler, block in zip(samplers, blocks, strict=True):
        if (rows := sampler.rows) is None:
            yield block
        else:
            whole = np.zeros((len(block), rows.total))
            whole[:, rows.numbering.rows] = block
            yield rows.sum(whole)


coarse, fine, samples = level(4), level(8), range(2, 5)
coupling = Coupling(coarse, fine)
found = [
    *in_order(fine.samplers, fine.stream(samples)(0)),
    *in_order(fine.sources, fine.inputs(samples)),
    *in_order(coarse.samplers, coupling.increments(fine.raw_stream(samples)(0))),
    *in_order(coarse.sources, coupling.inputs(fine.raw_inputs(samples))),
]
if fd.COMM_WORLD.rank == 0:
    np.savez(sys.argv[1], *found)
