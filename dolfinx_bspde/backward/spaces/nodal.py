"""A problem in all finite-element unknowns: what all sweeps in them share."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...space.nodal.propagator import NodalPropagator
from ...space.nodal.tables import NodalTables
from ...space.propagator import Later, Weights
from ...space.reduction import scattered
from ...space.rule import Rule, Tables
from ...stochastic.level import Level
from ...support.arrays import Array, slices
from ...support.parallel import Comm, collective, concatenate
from ..equation.driver import ProjectedDriver
from ..equation.problem import ProblemData
from ..quadrature.kernel import Call, evaluate, project
from .boundary import BoundaryValues
from .newton import NodalEquation
from .stiffness import diffusion_call

_PROBED_POINTS = 1024  # The checks look at the callables in so many points, in place of all cells.
_ASSEMBLED = 2**22  # This bounds the Gauss points times the samples that are held at a time.
_MATRIX_COPIES = 4  # A sample's entries are held so many times, with the indices of their product.


class NodalSpace:
    """A `SweepSpace` of the Lagrange functions themselves. The coefficients are nodal values.

    Args:
        tables: If the problem has its own diffusion, their stiffness must have none.
        dim: The mesh's dimension.

    Attributes:
        nodal: Those tables.
    """

    def __init__(
        self,
        problem: ProblemData,
        tables: NodalTables,
        boundary: BoundaryValues | None,
        comm: Comm,
        dim: int,
    ) -> None:
        self.problem, self.nodal, self.boundary, self.comm = problem, tables, boundary, comm
        self._sparsity, self.n = tables.sparsity, tables.sparsity.n
        self._shapes = None if boundary is None else concatenate(comm, boundary.shapes)
        # No node decays by itself, so none has a rate.
        rates, some = np.zeros(self._sparsity.size), scattered(tables.full, _PROBED_POINTS)
        self.tables = Tables(rates, tables.full, some, dim)

    @property
    def propagator_size(self) -> float:
        if not self.problem.has_random_diffusion:
            return 0.0
        sparsity = self._sparsity
        factors = 1 + self.problem.components**2 + self.problem.is_american
        return factors * sparsity.factor_size + _MATRIX_COPIES * len(sparsity.mass)

    def propagator(
        self, level: Level, frozen: Array, weights: Weights, later: Later
    ) -> NodalPropagator:
        with collective(self.comm):
            stiffness = self._stiffness(level.t, frozen)
        lifting = self.lifting(level.t, level.states)
        return NodalPropagator(self._sparsity, stiffness, lifting, level.h, weights, later)

    def operator(self, level: Level) -> Callable[[Array], Array]:
        with collective(self.comm):
            product = self._sparsity.multiplier(self._stiffness(level.t, level.states))
        return lambda field: self._sparsity.free_part(product(field))

    def mass(self, field: Array) -> Array:
        return self._sparsity.free_part(self._sparsity.mass_product(field))

    def solve(
        self,
        driver: ProjectedDriver,
        level: Level,
        propagator: NodalPropagator,
        extra: Array,
        beta: Array,
        guess: Array,
        rough: bool,
    ) -> tuple[Array, Array]:
        equation = NodalEquation(self.problem, self.nodal, driver, level, propagator, extra, beta)
        return equation.solve(guess, rough)

    def shortfall(self, call: Call) -> Array:
        with collective(self.comm):
            gaps = np.moveaxis(evaluate(self.nodal.nodes, call), 0, -1)
            gaps[..., self.n :] = 0.0
            call.integrand.require_finite(gaps, call.t)
        return gaps

    def lifting(self, t: float, states: Array) -> Array:
        field = np.zeros((len(states), self.problem.components, self._sparsity.size))
        if self.boundary is not None and self._shapes is not None:
            with collective(self.comm):
                field[..., self.n :] = self.boundary(t, states).factors @ self._shapes.T
        return field

    def terminal(self, states: Array, normals: Array | None = None) -> Array:
        call, sparsity = self.problem.terminal_call(states, normals), self._sparsity
        alpha = self.lifting(self.problem.T, states)
        with collective(self.comm):
            loads = project(self.tables.full, call) - self._sparsity.mass_product(alpha)
            call.integrand.require_finite(loads, call.t)
            alpha[..., : self.n] = sparsity.solver(sparsity.mass[None])(loads[..., : self.n])
        return alpha

    def _stiffness(self, t: float, states: Array) -> Array:
        """The entries (m or 1, count) of the operator's matrices."""
        diffusion, full = self.problem.diffusion, self.tables.full
        if diffusion is None:
            return self.nodal.stiffness[None]
        call = diffusion_call(self.problem, t, states)
        if not self.problem.varies_in_space(diffusion):
            (kappa,) = evaluate(self._one_point, call)
            diffusion.require_finite(kappa, t)
            return kappa @ self._unit_matrices + self.nodal.stiffness
        entries = np.empty((call.samples, len(self.nodal.stiffness)))
        for rows in slices(call.samples, _ASSEMBLED // len(full)):
            kappa = evaluate(full, call[rows])
            diffusion.require_finite(kappa, t)
            entries[rows] = self._diffusion_matrices(kappa)
        return entries + self.nodal.stiffness

    def _diffusion_matrices(self, kappa: Array) -> Array:
        """The entries of ∫ κ ∇u·∇v dx, for a scalar or a tensor's entries (Q, m, 1 or gdim²)."""
        gradients, weights = self.nodal.gradients, self.tables.full.weights[:, None]
        directions = range(len(gradients))
        terms = [(a, b, a * len(gradients) + b) for a in directions for b in directions]
        if kappa.shape[2] == 1:
            terms = [(a, a, 0) for a in directions]
        parts = (
            self._sparsity.assembled(gradients[a], gradients[b], weights * kappa[..., entry])
            for a, b, entry in terms
        )
        return np.asarray(sum(parts))

    @cached_property
    def _unit_matrices(self) -> Array:
        """Those of a diffusion that is 1 in one of its entries, for each of them."""
        assert self.problem.diffusion is not None
        width = self.problem.diffusion.width
        units = np.broadcast_to(np.eye(width), (len(self.tables.full), width, width))
        return self._diffusion_matrices(units)

    @cached_property
    def _one_point(self) -> Rule:
        return self.tables.centres[:1]
