"""A problem in its modes: what all sweeps with those modes share."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from ...space.modal.propagator import ModalPropagator
from ...space.propagator import Later, Weights
from ...space.rule import Tables
from ...stochastic.level import Level
from ...support.arrays import Array, flatten_rows
from ...support.parallel import collective
from ..equation.driver import ProjectedDriver
from ..equation.problem import ProblemData
from ..quadrature.checked import probes
from ..quadrature.kernel import Call, project
from ..quadrature.terminal import TerminalProjection
from .advection import advection_matrix, inverse_derivative
from .boundary import BoundaryValues
from .implicit import ROUNDING, ImplicitEquation, solve_implicit
from .stiffness import Stiffness

# A sample's own operator needs its matrix, its eigenvectors and a part of those.
_MATRIX_COPIES = 3
_PROBES = 3  # The advection that so many samples share preconditions all.
# With more modes for each sample, that matrix costs more than the iterations it saves.
_MODES_EACH = 8


class ModalSpace:
    """A `SweepSpace` of L²-orthonormal modes.

    Args:
        liftings: The coefficients (p, n + p) of the liftings of the boundary's shapes.
    """

    def __init__(
        self,
        problem: ProblemData,
        tables: Tables,
        stiffness: Stiffness,
        terminal: TerminalProjection,
        boundary: BoundaryValues | None,
        liftings: Array,
    ) -> None:
        self.problem, self.tables, self.boundary = problem, tables, boundary
        self.comm, self.n = tables.full.comm, len(tables.rates) - len(liftings)
        self._stiffness, self._liftings = stiffness, liftings
        self._project_terminal = terminal
        self._preconditioners = WeakKeyDictionary[ModalPropagator, Array | None]()

    @property
    def propagator_size(self) -> float:
        return _MATRIX_COPIES * self.n**2 * self.problem.has_random_matrices

    def propagator(
        self, level: Level, frozen: Array, weights: Weights, later: Later
    ) -> ModalPropagator:
        lifting = self.lifting(level.t, level.states) if len(self._liftings) else None
        return ModalPropagator(self._stiffness(level.t, frozen), lifting, level.h, weights, later)

    def operator(self, level: Level) -> Callable[[Array], Array]:
        product, padding = self._stiffness.product(level.t, level.states), len(self._liftings)
        return lambda field: np.pad(product(field), [(0, 0), (0, 0), (0, padding)])

    def mass(self, field: Array) -> Array:
        return field

    def solve(
        self,
        driver: ProjectedDriver,
        level: Level,
        propagator: ModalPropagator,
        extra: Array,
        beta: Array,
        guess: Array,
        rough: bool,
    ) -> tuple[Array, Array]:
        # The unknown is q less its lifting, so that large boundary values loosen no tolerance.
        lifting, quadrature = propagator.lifting, driver.quadrature
        origin = np.zeros_like(extra) if lifting is None else lifting
        given, start = (propagator.to_axes(q - origin) for q in (propagator.field(extra), guess))

        def function(x: Array, rows: Array) -> Array:
            alpha = propagator.from_axes(x.reshape(len(x), *given.shape[1:]), rows) + origin[rows]
            loads = driver.loads(level.t, level.states[rows], alpha, beta[rows])
            return flatten_rows(propagator.to_axes(loads, rows))

        if propagator not in self._preconditioners:  # The predictor's serves the corrector too.
            found = self._preconditioner(driver, level, propagator, guess, beta)
            self._preconditioners[propagator] = found
        equation = ImplicitEquation(
            function,
            flatten_rows(np.broadcast_to(propagator.gain, given.shape)),
            flatten_rows(given),
            quadrature.iteration_tolerance(level.h / self.problem.T, rough),
            ROUNDING * level.scale,
            quadrature.agree,
            lambda values: driver.require_finite(values, level.t),
            level.t,
            preconditioner=self._preconditioners[propagator],
        )
        with collective(self.comm):
            x = solve_implicit(equation, flatten_rows(start), equation.b)
        x = x.reshape(given.shape)
        f = propagator.from_axes((given - x) / propagator.gain)
        return propagator.from_axes(x) + origin, f + extra

    def _preconditioner(
        self,
        driver: ProjectedDriver,
        level: Level,
        propagator: ModalPropagator,
        alpha: Array,
        beta: Array,
    ) -> Array | None:
        """The inverse of the equation's part in grad q, along the axes, if the samples share it."""
        problem, n, rule = self.problem, self.n, driver.quadrature.rule
        if not problem.is_advected or problem.has_random_diffusion or n > _MODES_EACH * level.count:
            return None
        (call,) = probes(driver.calls(level.t, level.states, alpha, beta), level, _PROBES)
        points = rule if isinstance(rule.modes, np.ndarray) else self.tables.centres
        matrix = advection_matrix(problem, points, call, level.scale)
        for _ in range(2):  # This turns the trial functions, and then the test functions.
            matrix = propagator.to_axes(matrix).transpose(2, 3, 0, 1)
        gain = np.tile(propagator.gain.ravel(), problem.components)
        return inverse_derivative(gain, matrix.reshape(len(gain), len(gain)))

    def shortfall(self, call: Call) -> Array:
        with collective(self.comm):
            gaps = project(self.tables.full, call)
            call.integrand.require_finite(gaps, call.t)
        gaps[..., self.n :] = 0.0
        return gaps

    def lifting(self, t: float, states: Array) -> Array:
        if self.boundary is None:
            return np.zeros((len(states), self.problem.components, self.n))
        with collective(self.comm):
            return self.boundary(t, states).factors @ self._liftings

    def terminal(self, states: Array, normals: Array | None = None) -> Array:
        alpha = self._project_terminal(self.tables, self.problem.terminal_call(states, normals))
        alpha[..., self.n :] = self.lifting(self.problem.T, states)[..., self.n :]
        return alpha
