"""The declaration of a noise, and its record in a problem."""

from __future__ import annotations

import copy
import hashlib
import numbers
from dataclasses import fields, is_dataclass, replace
from typing import ClassVar

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from bspdefd._errors import ProblemError
from bspdefd._forms.spaces import Shape, Space, mesh_of, scalar_element, space_of
from bspdefd._forms.spatial import SpatialForms
from bspdefd._forms.symbols import ConstantSymbol, FunctionSymbol
from bspdefd._noise.covariance import CovarianceSampler
from bspdefd._noise.sampler import Sampler, Setting, Site
from bspdefd._numbers import real_number, whole_number

Plain = float | str
"""The value of a parameter, as a checkpoint knows it."""


def checked_shape(given: object) -> Shape | None:
    """Return the ``shape=`` of a noise as a tuple, or None for that of u."""
    if given is None:
        return None
    lengths = (given,) if isinstance(given, numbers.Integral) else given
    if not isinstance(lengths, tuple | list):
        raise ProblemError(f"shape must be a tuple such as (), (2,) or (2, 2), not {given!r}")
    return tuple(whole_number(length, "each length in shape") for length in lengths)


class Noise:
    """A Gaussian noise. It holds no state, so it can serve any number of problems.

    For a noise of your own, derive from this class and define `covariance`. It is white in time::

        E[W(x, t) W(y, s)] = covariance(x, y) min(t, s)

    Attributes
    ----------
    shape : the shape of the noise, whose components are independent; None for that of u.
    smoothness : how many derivatives a sample has in space, if known. It gives predicted rates.
    """

    shape: Shape | None = None
    _is_brownian: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "covariance" in vars(cls) and cls._sampler is not Noise._sampler:
            raise ProblemError(
                f"{cls.__name__}.covariance would not be used, as its base class is sampled in "
                "another way: derive from bs.Noise itself"
            )

    def covariance(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> ArrayLike:
        """Return the covariances of points ``x[i]`` and ``y[i]``, for coordinates i.

        The arrays ``x[i]`` and ``y[i]`` broadcast to a matrix of all pairs of nodes.
        """
        raise NotImplementedError

    def _space(self, space: Space, lumped: bool) -> Space | None:
        """Return the space of the increments, given the problem's own in the noise's shape."""
        return space

    def _sampler(self, site: Site) -> Sampler:
        """Return a sampler. All spatial ranks must call this."""
        return CovarianceSampler(self.covariance, type(self).__name__, site)

    def _regularity(self, dimension: int) -> float | None:
        """Return the largest β for which A^((β-1)/2) Q^(1/2) is about Hilbert-Schmidt, if known.

        That is away from Dirichlet boundaries.
        """
        smoothness = getattr(self, "smoothness", None)
        return None if smoothness is None else 1 + float(smoothness)

    def _modes(self, space: Space) -> list[Expr]:
        """Return a few fields that increments are made of, if they may all vanish somewhere."""
        return []

    def _terms(self) -> int | None:
        """Return the length of a series that has been cut off."""
        return None

    def _as_now(self) -> Noise:
        """Return a noise that keeps the values which this one's parameters have now."""
        return replace(self) if is_dataclass(self) and self._is_ours() else copy.copy(self)

    def _is_ours(self) -> bool:
        return type(self)._sampler is not Noise._sampler

    def _parameters(self) -> list[Plain]:
        """Return the plain values that, with `Sampler.stated`, fix the law and the samples."""
        if is_dataclass(self) and self._is_ours():
            return [getattr(self, each.name) for each in fields(self) if each.name != "shape"]
        plain = {name: _plain(value) for name, value in vars(self).items()}
        return [f"{name} = {value}" for name, value in sorted(plain.items()) if value is not None]

    def _hurst_indices(self) -> tuple[float, float] | None:
        """Return (H1, H2) if this is a fractional Brownian sheet on an interval."""
        return None

    def _require_supported(self, mesh: fd.MeshGeometry) -> None:
        """Raise if this noise cannot be sampled on the mesh."""
        if self._is_ours():
            return
        name = type(self).__name__
        if type(self).covariance is Noise.covariance:
            raise ProblemError(f"{name} must define covariance(self, x, y) to be a noise")
        smoothness = getattr(self, "smoothness", None)
        if smoothness not in (None, np.inf) and real_number(smoothness, "smoothness") < 0:
            raise ProblemError(f"the smoothness of {name} must not be negative")

    def _ill_posed(self, alpha: float, dimension: int, multiplicative: bool) -> str | None:
        """Return why the equation has no function-valued solution, or None if it has one."""
        return None

    def _not_stratonovich(self, dimension: int) -> str | None:
        """Return why Stratonovich's integral of a function of u does not exist, or None."""
        return None


def _plain(value: object) -> str | None:
    """Return a digest of a number or of an array of them."""
    if isinstance(value, fd.Constant):
        value = value.values()
    if not isinstance(value, numbers.Real | np.ndarray | list | tuple):
        return value if isinstance(value, str) else None
    try:
        return hashlib.sha256(np.array(value, dtype="<f8").tobytes()).hexdigest()[:16]
    except (TypeError, ValueError):
        return None


def infinite_correction(name: str) -> str:
    """Return why a noise whose variance at a point is infinite has no Stratonovich integral."""
    return (
        f"{name} has an infinite variance at each point, so the correction to Itô's integral is "
        "infinite. Use Itô's calculus, or a smoother noise such as MaternNoise"
    )


class NoiseRecord:
    """A noise as it was when a problem was read, and what the other packages may ask of it."""

    def __init__(self, given: Noise) -> None:
        self._noise = noise = given._as_now()
        self._shape, self._parameters = checked_shape(noise.shape), noise._parameters()
        self.is_brownian, self.regularity = noise._is_brownian, noise._regularity
        self.hurst_indices, self.ill_posed = noise._hurst_indices, noise._ill_posed
        self.not_stratonovich, self.terms = noise._not_stratonovich, noise._terms

    def settings(self) -> list[Plain]:
        """Return its kind, and the values of its parameters."""
        shape = [] if self._shape is None else [f"shape {self._shape}"]
        return [type(self._noise).__name__, *self._parameters, *shape]

    def require_supported(self, forms: SpatialForms) -> None:
        """Raise if the noise cannot be sampled on the problem's mesh."""
        self._noise._require_supported(forms.mesh)

    def shape(self, forms: SpatialForms) -> Shape:
        """Return the shape of an increment."""
        return forms.shape if self._shape is None else self._shape

    def space(self, forms: SpatialForms) -> Space | None:
        """Return the space of the increments, or None if they are constant in space."""
        return self._noise._space(plain_space(forms.space, self.shape(forms)), forms.lumped)

    def modes(self, forms: SpatialForms) -> list[Expr]:
        """Return a few fields that increments are made of; none if they are not known."""
        return self._noise._modes(forms.space)

    def symbol(self, forms: SpatialForms, label: str) -> ConstantSymbol | FunctionSymbol:
        """Return a symbol for an increment."""
        space = self.space(forms)
        if space is None:
            return ConstantSymbol(label, self.shape(forms))
        return FunctionSymbol(space, label)

    def sampler(self, setting: Setting, position: int = 0) -> Sampler:
        """Return the sampler of the noise at this ``position`` in a problem's list of them."""
        space = plain_space(setting.forms.space, self.shape(setting.forms))
        return self._noise._sampler(Site(setting, space, (0, position) if position else ()))

    def require_field_on(self, space: Space) -> None:
        """Raise unless a random field in ``space`` can have this noise's covariance."""
        if self.is_brownian:
            raise ProblemError("BrownianNoise is constant in space: use RandomNumber(mesh)")
        if self._shape not in (None, space.value_shape):
            raise ProblemError(
                f"a RandomField has the shape of its space, {space.value_shape}, and its noise "
                f"has shape={self._shape}: leave that out"
            )
        self._noise._require_supported(mesh_of(space))

    def input_sampler(self, setting: Setting, space: Space, key: tuple[int, ...]) -> Sampler:
        """Return a sampler whose one increment is a random field."""
        return self._noise._sampler(Site(setting, space, key, is_input=True))


def plain_space(space: Space, shape: Shape) -> Space:
    """Return a space of this shape that is not mixed, on the element of the richest part."""
    if len(space) == 1 and space.value_shape == shape:
        return space
    return space_of(mesh_of(space), shape, scalar_element(space))
