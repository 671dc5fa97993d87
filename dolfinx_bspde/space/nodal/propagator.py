"""A time step in all finite-element unknowns, by sparse solves with one matrix."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...support.arrays import Array
from ..propagator import Later, Weights
from .matrices import Solver, Sparsity

_GAMMA = 1 - 0.5**0.5  # For this root of γ² - 2γ + 1/2, the first stage lies within the step.
_INVERSE_ITERATIONS = 12  # So many leave the eigenvalue too high by at most about 0.1 / h.


class NodalPropagator:
    """A `Propagator` for the mass matrix M and the stiffness matrix K, with A = M⁻¹ K.

    Both kinds of Euler's weights are taken as implicit Euler's. The trapezoid is the singly
    diagonally implicit Runge-Kutta method of two stages, with f linear in time:

        (1 + γ z) y = q' - γ h ((1 - γ) f' + γ f),
        (1 + γ z) q = q' + (1 - γ) / γ (y - q') - γ h f.

    So exp(-z) becomes (1 + (2γ - 1) z) / (1 + γ z)², which is L-stable and of second order, and φ₁
    and φ₂ are those of this function. A solution that is linear in time is therefore exact, however
    stiff the operator is.

    Args:
        stiffness: The entries of K, (m or 1, count).
        lifting: A field (m, components, n + p) with the boundary values, and 0 at the free nodes.

    Attributes:
        c: The number for which G is c (1 + c A)⁻¹; for the trapezoid, to 7%.
    """

    def __init__(
        self,
        sparsity: Sparsity,
        stiffness: Array,
        lifting: Array,
        h: float,
        weights: Weights,
        later: Later,
    ) -> None:
        self._sparsity, self._stiffness, self._h = sparsity, stiffness, h
        self._n, self._has_stages = sparsity.n, weights is Weights.TRAPEZOID
        self._diagonal, self.c = (_GAMMA * h, h / 2) if self._has_stages else (h, h)
        self._mass, self._values = sparsity.mass_product, lifting[..., self._n :]

        # These are the stages' right-hand sides, but for what depends on the new load.
        load = self._mass(later.q)
        self._last = load - self._boundary_load(lifting)
        if self._has_stages:
            f = (
                later.f
                if later.operator_load is None
                else later.f + later.operator_load - self.operator_load(later.q)
            )
            between = _GAMMA * lifting
            between[..., self._n :] += (1 - _GAMMA) * later.q[..., self._n :]
            self._first = load - self._diagonal * (1 - _GAMMA) * f - self._boundary_load(between)
            self._last -= (
                (1 - _GAMMA) / _GAMMA * (load - self._mass(between) if between.any() else load)
            )

    def field(self, load: Array, rows: Array | None = None) -> Array:
        """With `rows`, for the samples with these indices."""
        # The rows are sorted, so these are all of them in order.
        if rows is not None and len(rows) == len(self._last):
            rows = None
        some = slice(None) if rows is None else rows
        given = self._last[some] - self._diagonal * load
        if self._has_stages:
            stage = self._solved(self._first[some] - _GAMMA * self._diagonal * load, rows)
            given += (1 - _GAMMA) / _GAMMA * self._mass(stage)
        field = self._solved(given, rows)
        field[..., self._n :] = self._values[some]
        return field

    def explicit_part(self, load: Array) -> Array:
        if not self._has_stages:
            return np.zeros_like(load)
        return self._solved(self._mass(self._solved(self._h / 2 * load)))

    def operator_load(self, field: Array) -> Array:
        return self._sparsity.free_part(self._operator(field))

    @cached_property
    def relaxation(self) -> Array:
        """The iteration is fastest at the geometric mean of the extreme eigenvalues of W.

        At the nodes its result does not depend on τ.
        """
        diagonal = self._sparsity.diagonal
        fastest = np.median(self._stiffness[:, diagonal] / self._sparsity.mass[diagonal], axis=1)
        return self._h / np.sqrt(1 + self._h * fastest)[:, None, None]

    def relaxed(self, values: Array, rows: Array) -> Array:
        """With W = h (1 + z)⁻¹ and k = h / τ, it is 1 - k ((1 + k) M + h K)⁻¹ M."""
        relaxed, loads = values.copy(), self._mass(values)[..., : self._n]
        relaxed[..., : self._n] -= self.at_rows(self._relaxing_solver, loads, rows)
        return relaxed

    def slowest_rate(self) -> float:
        """About the lowest eigenvalue of an operator that the samples share."""
        field = np.ones((1, 1, self._sparsity.size))
        for _ in range(_INVERSE_ITERATIONS):
            field = self._solved(self._mass(field / abs(field).max()))
        return float(np.sum(field * self._operator(field)) / np.sum(field * self._mass(field)))

    def entries(self, factor: float) -> Array:
        """Those of M plus this factor times K."""
        return self._sparsity.mass + factor * self._stiffness

    def at_rows(self, action: Callable[[Array], Array], values: Array, rows: Array | None) -> Array:
        """What an action for all of this step's samples makes of the values of some."""
        if len(self._stiffness) == 1:
            return action(values)
        # A banded solve would carry a NaN from one sample into all others.
        is_finite = np.isfinite(values).all(axis=(1, 2))
        # The rows are sorted, so these are all of them in order.
        if len(values) == len(self._stiffness) and is_finite.all():
            return action(values)
        rows = np.arange(len(values)) if rows is None else rows
        padded = np.zeros((len(self._stiffness), *values.shape[1:]))
        padded[rows[is_finite]] = values[is_finite]
        return np.where(is_finite[:, None, None], action(padded)[rows], np.nan)

    @cached_property
    def _operator(self) -> Callable[[Array], Array]:
        return self._sparsity.multiplier(self._stiffness)

    @cached_property
    def _solver(self) -> Solver:
        return self._sparsity.solver(self.entries(self._diagonal))

    @cached_property
    def _relaxing_solver(self) -> Solver:
        shares = self.relaxation[:, 0] / self._h
        return self._sparsity.solver(self._sparsity.mass + shares * self.entries(self._h))

    def _solved(self, given: Array, rows: Array | None = None) -> Array:
        """The field that is 0 on the boundary, and has this load under a stage's matrix."""
        field = np.zeros(given.shape)
        field[..., : self._n] = self.at_rows(self._solver, given[..., : self._n], rows)
        return field

    def _boundary_load(self, lifting: Array) -> Array | float:
        if not lifting[..., self._n :].any():
            return 0.0
        return self._mass(lifting) + self._diagonal * self._operator(lifting)
