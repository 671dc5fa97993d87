"""A time step in modes, taken exactly in the eigenvectors of each sample's operator."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...support.arrays import Array
from ..propagator import LAG, Later, Weights

_CANCELLATION = 1e-3  # Below this the series is exact to rounding, and the closed form is not.


class Spectrum(NamedTuple):
    """The eigendecompositions of the operator's matrices at m samples, or one for all.

    Attributes:
        rates: The eigenvalues, (m or 1, n).
        axes: The eigenvectors as columns, (m or 1, n, n); None if they are the modes.
        coupling: The load of each boundary mode on each of those, (m or 1, p, n).
    """

    rates: Array
    axes: Array | None
    coupling: Array


class ModalPropagator:
    """A `Propagator` for orthonormal modes, in which fields and loads are the same.

    Args:
        lifting: The coefficients (m, components, n + p) of the part of q that carries its boundary
            values, if there are any.

    Attributes:
        gain: The eigenvalues of G, (m or 1, 1, n).
        explicit: The coordinates of the step's result if the load is 0, (m, components, n).
    """

    def __init__(
        self, spectrum: Spectrum, lifting: Array | None, h: float, weights: Weights, later: Later
    ) -> None:
        self._spectrum, self.lifting, self._h = spectrum, lifting, h
        self._rates, self._n = spectrum.rates[:, None], spectrum.rates.shape[1]
        z = h * self._rates
        decay = 1 / (1 + z) if weights is Weights.EULER else np.exp(-z)
        self._whole = h * (decay if weights is Weights.EULER else exprel(-z))
        self.gain = h * _phi2(z) if weights is Weights.TRAPEZOID else self._whole
        self._far = self._whole - self.gain
        self._boundary_load = 0.0 if lifting is None else self._coupled(lifting)
        mean, f = self.to_axes(later.q), self.to_axes(later.f)
        if later.operator_load is None:
            f = f + self._coupled(later.q)
        else:
            f = f + self.to_axes(later.operator_load) - self._rates * mean
        self.explicit = decay * mean - self._far * f - self.gain * self._boundary_load

    def field(self, load: Array) -> Array:
        field = self.from_axes(self.explicit - self.gain * self.to_axes(load))
        if self.lifting is not None:
            field[..., self._n :] = self.lifting[..., self._n :]
        return field

    def explicit_part(self, load: Array) -> Array:
        return self.from_axes(self._far * self.to_axes(load))

    def operator_load(self, field: Array) -> Array:
        return self.from_axes(self._rates * self.to_axes(field) + self._boundary_load)

    @property
    def relaxation(self) -> Array:
        return np.full((1, 1, 1), LAG * self._h)

    def relaxed(self, values: Array, rows: Array) -> Array:
        factors = 1 + _of_rows(self._whole, rows) / self.relaxation
        return self.from_axes(self.to_axes(values, rows) / factors, rows)

    def to_axes(self, coefficients: Array, rows: Array | None = None) -> Array:
        """The n coordinates along the eigenvectors, at all samples or at some."""
        modal, axes = coefficients[..., : self._n], self._spectrum.axes
        return modal if axes is None else _product(modal, _of_rows(axes, rows))

    def from_axes(self, coordinates: Array, rows: Array | None = None) -> Array:
        """The inverse, with 0 for the boundary modes."""
        axes, count = self._spectrum.axes, self._spectrum.coupling.shape[1]
        modal = coordinates if axes is None else _product(coordinates, _of_rows(axes, rows).mT)
        return np.concatenate([modal, np.zeros((*modal.shape[:-1], count))], -1) if count else modal

    def _coupled(self, field: Array) -> Array | float:
        """What the operator makes of a field's boundary modes, along the eigenvectors."""
        if self.lifting is None:
            return 0.0
        return _product(field[..., self._n :], self._spectrum.coupling)


def _of_rows(values: Array, rows: Array | None) -> Array:
    """The entries of some samples, with no copy if those are all."""
    is_all = rows is None or len(values) == 1 or np.array_equal(rows, np.arange(len(values)))
    return values if is_all else values[rows]


def _product(vectors: Array, matrices: Array) -> Array:
    return np.tensordot(vectors, matrices[0], 1) if len(matrices) == 1 else vectors @ matrices


def _phi2(z: Array) -> Array:
    """∫₀¹ exp(-z s) (1 - s) ds, by its series where the closed form cancels."""
    series = 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120
    return np.divide(1 - exprel(-z), z, out=series, where=z > _CANCELLATION)
