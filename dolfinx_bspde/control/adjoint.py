"""The adjoint of the Galerkin scheme, with the control optimised within each step.

Picard's iteration, which updates u from the last adjoint, diverges once ν is small. Here each step
solves for the u that its own adjoint asks for, given the adjoint of the next time as a function of
y. For a linear equation with quadratic costs, one sweep is then Riccati's recursion.
"""

from typing import Any

import numpy as np

from ..backward.implicit import ImplicitEquation, solve_implicit
from ..backward.kernel import Call, project
from ..backward.scheme import Fits, Step
from ..stochastic.expectation import average
from ..stochastic.level import Level
from ..support.arrays import Array
from ..support.parallel import collective
from .feedback import Control
from .galerkin import Galerkin
from .objective import Objective, trapezoid_weight
from .terms import Arguments, Formula

_TOLERANCE = 1e-6  # of each step's iteration: far below the step's own error


class OptimalStep:
    """A scheme for the sweep. Its fits q and r are the adjoint's means over the step.

    The fit f is the gradient in y of the cost to go.
    """

    def __init__(self, problem: Objective, model: Galerkin, y_scale: float) -> None:
        self._problem, self._model, self._y_scale = problem, model, y_scale
        self.control = Control(problem.constraint.applied(problem.minimiser()))
        self._drift = self.control.inserted("drift", problem.equation.drift)

    def terminal(self, level: Level) -> Fits:
        """The fits at T. Collective."""
        slopes, y = self._problem.slopes, level.states
        projected = []
        for role in ("terminal_cost", "running_cost"):
            call = Call.of(
                Formula(role, [slopes[role]], slopes[role]), level.t, len(y), {"y": y}, {}
            )
            with collective(level.comm):
                projected.append(project(self._model.quadrature.full, call)[:, 0])
                call.integrand.require_finite(projected[-1], level.t)
        final, running = projected
        q, f = level.fit(final, final + trapezoid_weight(level.process.times, level.j) * running)
        return Fits(q, level.fit(level.derivative(q))[0], f)

    def step(self, level: Level, later: Fits) -> Step:
        model, t, h, y = self._model, level.t, level.h, level.states
        decay, drift_gain, noise_gain = model.factors(h)
        nodes, weights = later.f.space.cubature(np.zeros((1, 1, model.noises)))
        level.scale = min(level.scale, self._y_scale)  # the check also sees the terms of y

        def drift(q: Array, rows: Array | slice) -> Call:
            return Call.of(self._drift, t, len(q), {"y": y[rows], "q": q}, {})

        def next_gradient(q: Array, rows: Array | slice) -> tuple[Array, Array]:
            """Its mean and its mean product with ΔW / √h, under the control that q asks for."""
            terms = np.concatenate([model.quadrature.project(drift(q, rows)), g[rows]], axis=1)
            reached = model.advance(h, y[rows], terms, np.sqrt(h) * nodes[None])
            return average(later.f, reached, nodes, weights, model.noises)

        noise = Call.of(self._problem.equation.noise, t, len(y), {"y": y}, {})
        with collective(level.comm):
            g = model.project(noise)
        with collective(level.comm):
            equation = ImplicitEquation(
                lambda q, rows: -drift_gain * next_gradient(q, rows)[0],
                np.ones_like(y),
                np.zeros_like(y),
                _TOLERANCE,
                1e-3 * _TOLERANCE * later.q.magnitude(),
                model.quadrature.agree,
                lambda values: self._drift.require_finite(values, t),
                t,
            )
            q = solve_implicit(equation, later.q(y), np.zeros_like(y))
        with collective(level.comm):
            mean, slope = next_gradient(q, slice(None))
            r = noise_gain * slope / np.sqrt(h)
            share = trapezoid_weight(level.process.times, level.j) / h
            fields = {"y": y, "q": q, "r": r}
            hamiltonian = Call.of(self._hamiltonian_slope(share), t, len(y), fields, {})
            gradient = decay * mean + h * model.project(hamiltonian)[:, 0]
        return Step(
            Fits(*level.fit(q, r, gradient)), lambda: q, [drift(q, slice(None)), noise, hamiltonian]
        )

    def _hamiltonian_slope(self, share: float) -> Formula:
        """b_y q + g_y · r + l_y, where the last is weighted by this time's share of the step."""
        slopes = self._problem.slopes
        drift, noise, cost = (
            self.control.inserted("", slopes["drift"]),
            slopes["noise"],
            slopes["running_cost"],
        )

        def values(arguments: Arguments, *size: Any) -> Array:
            through_noise = np.sum(noise(arguments, *size) * arguments["r"], axis=0)
            return (
                drift(arguments, *size) * arguments["q"]
                + through_noise
                + share * cost(arguments, *size)
            )

        role = "A derivative of drift, noise or running_cost"
        return Formula(role, [drift, noise, cost], values, names=["q", "r"])
