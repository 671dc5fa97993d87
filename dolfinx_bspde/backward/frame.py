"""Coordinates in which the operator is diagonal at each sample of a level."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from .stiffness import Spectrum


@dataclass(frozen=True)
class Frame:
    """Turns coefficients (m, components, n + p) into n coordinates, and back.

    Attributes:
        lifting: The coefficients of the part of q that carries its boundary values, if any.
        varies: Whether the operator differs at other times or states.
    """

    spectrum: Spectrum
    lifting: Array | None
    varies: bool

    @property
    def rates(self) -> Array:
        """(m or 1, 1, n)."""
        return self.spectrum.rates[:, None]

    @property
    def origin(self) -> Array | float:
        """The lifting's coordinates."""
        return 0.0 if self.lifting is None else self.inward(self.lifting)

    def __getitem__(self, rows: Array) -> "Frame":
        def taken(values: Array) -> Array:
            return values if len(values) == 1 else values[rows]

        rates, axes, coupling = self.spectrum
        spectrum = Spectrum(taken(rates), None if axes is None else taken(axes), taken(coupling))
        return Frame(spectrum, None if self.lifting is None else self.lifting[rows], self.varies)

    def inward(self, coefficients: Array) -> Array:
        """The coordinates."""
        modal, axes = coefficients[..., : self._n], self.spectrum.axes
        return modal if axes is None else _product(modal, axes)

    def outward(self, coordinates: Array) -> Array:
        """The coefficients, with 0 for the boundary modes."""
        axes = self.spectrum.axes
        modal = coordinates if axes is None else _product(coordinates, axes.mT)
        if self.lifting is None:
            return modal
        coefficients = np.zeros_like(self.lifting)
        coefficients[..., : self._n] = modal
        return coefficients

    def field(self, coordinates: Array) -> Array:
        """The coefficients of the q with these coordinates and the boundary values."""
        coefficients = self.outward(coordinates)
        if self.lifting is not None:
            coefficients[..., self._n :] = self.lifting[..., self._n :]
        return coefficients

    def boundary_load(self, coefficients: Array | None = None) -> Array | float:
        """What the operator makes of a field's boundary modes; by default of q's."""
        if self.lifting is None:
            return 0.0
        given = self.lifting if coefficients is None else coefficients
        return _product(given[..., self._n :], self.spectrum.coupling)

    @property
    def _n(self) -> int:
        return self.spectrum.rates.shape[1]


def _product(vectors: Array, matrices: Array) -> Array:
    return np.tensordot(vectors, matrices[0], 1) if len(matrices) == 1 else vectors @ matrices
