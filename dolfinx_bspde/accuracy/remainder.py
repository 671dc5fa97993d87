"""The part of the solution outside the span of the modes, as in the post-processed Galerkin method.

The omitted modes decay at least at the last computed rate λ. With τ = T - t and ⊥ for what the
modes leave of a function, they are close to

    exp(-λτ) q_T⊥ - (1 - exp(-λτ)) A⁻¹ f⊥,

which is exact at T, and long before T is the steady response to the driver.
"""

from collections.abc import Callable

import numpy as np

from ..backward.kernel import Call, evaluate, integrate
from ..backward.terminal import terminal_call
from ..space.petsc import LinearSolver
from ..stochastic.trajectory import Trajectory
from ..support.arrays import Array, flatten_rows
from ..support.parallel import collective
from .discretisation import Discretisation

_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}
_FORGOTTEN = 1e-8  # a share of the terminal value that is not worth a solve
_NUDGE = 0.02  # the noise's jump over √T: far above the solves' error, yet nearly linear


class Remainder:
    """The omitted part of a trajectory. All ranks pass the same few states (m, dim)."""

    def __init__(self, source: Discretisation, trajectory: Trajectory) -> None:
        self._source, self._trajectory = source, trajectory
        self._problem, self._basis = source.problem, source.basis
        self._mass_solver = LinearSolver(self._basis.matrices.mass, _MASS_SOLVER)
        self._inside: dict[tuple[float, bytes], Array] = {}

    def q(self, t: float, states: Array) -> Array:
        """Its free unknowns, (m, components, free)."""
        basis, problem = self._basis, self._problem
        left = np.exp(-basis.eigenvalues[-1] * max(problem.T - t, 0.0))
        free = basis.matrices.free
        result = np.zeros((len(free), len(states) * problem.components))
        if left > _FORGOTTEN:
            result += left * self._mass_solver(self._loads(self.terminal_values(states)))
        if left < 1 and (call := self.driver_call(t, states)) is not None:
            self._inside[t, states.tobytes()], outside = self._split(call)
            result -= (1 - left) * basis.solver(self._loads(outside))
        return result.T.reshape(len(states), problem.components, len(free))

    def r(self, t: float, states: Array) -> Array:
        """The factor of dW in it, (m, components, noises, free)."""
        return self.along_noises(self.q, t, states)

    def along_noises(
        self, function: Callable[[float, Array], Array], t: float, states: Array
    ) -> Array:
        """The derivative of (m, components, ...) values along each noise, as a third axis."""
        noises, step = self._problem.state.noises, _NUDGE * np.sqrt(self._problem.T)
        with collective(self._basis.comm):
            moved = self._trajectory.law.nudge(
                t, states, step * np.r_[np.eye(noises), -np.eye(noises)]
            )
        values = function(t, moved.reshape(-1, states.shape[1]))
        values = values.reshape(len(states), 2, noises, *values.shape[1:])
        return (values[:, 0] - values[:, 1]).swapaxes(1, 2) / (2 * step)

    def driver_call(self, t: float, states: Array) -> Call | None:
        """The driver at the computed solution, or None if f = 0."""
        problem, path = self._problem, self._trajectory
        if problem.driver is None:
            return None
        q, r = path.at("q", t, states), path.at("r", t, states)
        return problem.call(problem.driver, t, states, q=q, r=r)

    def terminal_values(self, states: Array) -> Array:
        """q_T⊥ at the points of the full rule, (Q, m · components)."""
        lifting = self._source.tables.full.data.get("q")
        offset = 0.0 if lifting is None else np.atleast_2d(lifting).T[:, None]
        return self._split(terminal_call(self._problem, states), offset)[1]

    def projected_driver(self, call: Call, states: Array) -> Array:
        """The coefficients (m, components, n) of a `driver_call`, by the full rule."""
        known = self._inside.get((call.t, states.tobytes()))
        inside = self._split(call)[0] if known is None else known
        return inside.reshape(len(states), self._problem.components, -1)

    def _split(self, call: Call, offset: Array | float = 0.0) -> tuple[Array, Array]:
        """An integrand's coefficients, and what they leave of it at the points."""
        rule = self._source.tables.full
        values = flatten_rows(evaluate(rule, call) - offset)
        coefficients = integrate(rule, values)
        call.integrand.require_finite(coefficients, call.t)
        return coefficients, values - rule.modes @ coefficients.T

    def _loads(self, values: Array) -> Array:
        return self._source.points.loads(values)[self._basis.matrices.free]
