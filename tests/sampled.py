"""Exact covariances: a noise is a linear map of its normals, which unit vectors can stand for."""

import numpy as np

import bspdefd as bs
from bspdefd._blocks.algebra.linear import LinearPart
from bspdefd._blocks.ranks.rows import Rows
from bspdefd._forms.reading import Reading
from bspdefd._noise.randomness import Randomness
from bspdefd._noise.sampler import Setting
from bspdefd._numbers import TimeGrid


def randomness_of(V, noise=None, steps=1, seed=1, early_laws=False, **data):
    """Return the noises and random inputs of a problem, without compiling its steps."""
    stated = Reading(bs.ForwardProblem(V, 1, noise=noise, **{"operator": 0, **data})).own
    linear = LinearPart(stated.forms, stated.t, Rows(V), None, stated.inputs)
    setting = Setting(stated.forms, linear, TimeGrid(steps, 1), seed, True, early_laws)
    return Randomness(stated.noises, stated.input_records, setting)


def sampler_of(V, noise, **options):
    return randomness_of(V, noise, **options).samplers[0]


class Units:
    """Takes the place of normals: sample i has a one for identity i."""

    def __init__(self, count):
        self.count = count

    def __call__(self, samples, draw, variance=1.0):
        return variance**0.5 * np.eye(self.count)[samples]

    in_step = __call__


def unit_samples(sampler):
    """Put unit vectors in the place of the sampler's normals, and return their samples."""
    sampler._normals = Units(len(sampler._identities))
    return range(sampler._normals.count)


def factor(sampler):
    """Return F, where F^T F is the covariance of the first increment."""
    return np.asarray(sampler.stream(unit_samples(sampler))(0))


class SquaredExponential(bs.Noise):
    def __init__(self, length, shape=None):
        self.length, self.shape = length, shape

    def covariance(self, x, y):
        return np.exp(-((x - y) ** 2).sum(axis=0) / (2 * self.length**2))
