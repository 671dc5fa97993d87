"""The adjoint q(t, y), the gradient of the cost to go, with the control optimised within each step.

Picard's iteration, which updates u from the last adjoint, diverges once ν is small. Here each step
solves for the next state and for q together, by the midpoint rule, given the next time's q as a
function of y. For a linear-quadratic problem that keeps Riccati's steady solution at any step.
"""

from typing import Any

import numpy as np

from ...backward.quadrature.kernel import Call, project, project_flux
from ...backward.schemes.protocol import Fits, Step
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import collective
from ..forward.chord import secants, solve_by_chords
from ..forward.galerkin import Galerkin
from ..forward.noise import each_noise
from ..forward.objective import Objective
from ..forward.stepping import factors, linear_step
from ..forward.terms import Arguments, Formula

_BEND = 0.1  # of the samples' deviation, for second differences; they are exact for a cubic
_CENTRES = 3  # states at which the Jacobian is taken; near a bound it differs from side to side
_FARTHEST = 4.0  # times the next step: a longer one extrapolates nothing, as from across a jump


class OptimalStep:
    """A scheme for the sweep, for a model under the Hamiltonian's minimiser.

    The fit f is what the noise adds to q's equation, and r is that of the time after.
    """

    def __init__(self, objective: Objective, model: Galerkin, scale: float) -> None:
        self._model, self._scale, self._n = model, scale, model.plant.n
        full, control, is_idle = (
            model.quadrature.full,
            model.control,
            model.plant.facets is not None,
        )
        at_a_point = scale / np.sqrt(full.comm.allreduce(full.weights.sum()))
        self.slopes = objective.slopes(at_a_point)
        drift, cost = (
            control.inserted("", self.slopes["drift"], is_idle),
            self.slopes["running_cost"],
        )

        def hamiltonian(arguments: Arguments, *size: Any) -> Array:
            return drift(arguments, *size) * arguments["q"] + cost(arguments, *size)

        role = "A derivative of drift or running_cost"
        self.hamiltonian, self.flux = Formula(role, [drift, cost], hamiltonian, names=["q"]), None
        if dim := len(full.gradients):
            steepness = at_a_point * np.sqrt(
                full.comm.allreduce(np.sum(full.weights @ full.gradients**2)) / self._n
            )
            velocity = control.inserted(
                "", objective.velocity(dim, steepness or at_a_point), is_idle
            )
            self.flux = Formula(
                role,
                [velocity],
                lambda a, *size: velocity(a, *size) * a["q"],
                names=["q"],
                width=dim,
            )
        g = self.slopes["noise"]
        each = each_noise(Formula("", [g], g, width=g.width), model.equation, model.noises)
        self._through_noise = Formula(
            "The derivative of noise",
            [each],
            lambda a, *size: np.sum(each(a, *size) * a["r"], axis=0, keepdims=True),
            names=["r"],
        )

    def terminal(self, level: Level) -> Fits:
        """The fits at T. Collective."""
        call = self._model.control.call(
            self.slopes["terminal_cost"], level.t, self._model.field(level.t, level.states)
        )
        with collective(level.comm):
            values = project(self._model.quadrature.full, call)[:, 0, : self._n]
            call.integrand.require_finite(values, level.t)
        (q,) = level.fit(values)
        (f,) = level.fit(self._of_noise(level, q)[0])
        return Fits(q, f, f)

    def step(self, level: Level, later: Fits) -> Step:
        model, t, h, n = self._model, level.t, level.h, self._n
        step, middle, times = factors(h, model.rates), level.t + level.h / 2, level.process.times
        ratio = np.inf if level.is_first else h / (times[level.j + 2] - times[level.j + 1])
        ahead = ratio / 2 if ratio < _FARTHEST else 0.0
        level.variation = min(level.variation, self._scale)  # the check also sees the terms of y

        def fields(y: Array, end: Array, q: Array) -> tuple[Array, Array, Array]:
            """The later q, and y and q midway, for the next states and the present q."""
            there = later.q(end)
            return there, model.field(middle, (y + end) / 2), _padded((q + there) / 2, model)

        def residuals(y: Array, end: Array, q: Array) -> tuple[Array, Array]:
            there, y_mid, q_mid = fields(y, end, q)
            noise = (1 + ahead) * later.f(y_mid[:, :n]) - ahead * later.r(y_mid[:, :n])
            forward = (
                end
                - linear_step(model, t, h, y, step)
                - step.drift * model.drift(middle, y_mid, q_mid)
            )
            return forward, q - step.decay * there - step.drift * (
                self.hamiltonian_gradient(middle, y_mid, q_mid) + noise
            )

        # The unknowns are the changes of y and q, each in its own scale.
        chart = level.design.chart
        axes = np.linalg.inv(chart.axes).sum(axis=1) / np.sqrt(n)
        centres = chart.centre + np.linspace(-1, 1, _CENTRES)[:, None] * axes
        with collective(level.comm):
            pulls = residuals(centres, centres, later.q(centres))[1]
        size = float(np.linalg.norm(later.q(centres)) + np.linalg.norm(np.nan_to_num(pulls))) or 1.0
        units = np.repeat([self._scale, level.comm.bcast(size)], n)

        def residual(y: Array, start: Array, x: Array) -> Array:
            end, q = np.split(np.c_[y, start] + units * x, 2, axis=1)
            return np.hstack(residuals(y, end, q)) / units

        y, start, repeated = level.states, later.q(level.states), centres.repeat(2 * n + 1, axis=0)
        with collective(level.comm):
            jacobian = secants(
                lambda x: residual(repeated, later.q(repeated), x), np.zeros((_CENTRES, 2 * n))
            )
        with collective(level.comm):
            x = solve_by_chords(
                lambda x, rows: residual(y[rows], start[rows], x),
                jacobian,
                np.zeros((len(y), 2 * n)),
                model,
                t,
            )
        end, values = np.split(np.c_[y, start] + units * x, 2, axis=1)
        (q,) = level.fit(values)
        noise, calls = self._of_noise(level, q)
        _, y_mid, q_mid = fields(y, end, values)
        calls += [
            *model.calls(middle, y_mid, q_mid),
            model.control.call(self.hamiltonian, middle, y_mid, q_mid),
        ]
        return Step(Fits(q, later.f, level.fit(noise)[0]), lambda: values, calls)

    def hamiltonian_gradient(self, t: float, y: Array, q: Array) -> Array:
        """The Hamiltonian's gradient in y, but for the noise's part: b_y q - div(b_∇y q) + l_y."""
        model = self._model
        values = model.quadrature.project(model.control.call(self.hamiltonian, t, y, q))[:, 0]
        if self.flux is not None:
            values += project_flux(model.quadrature.rule, model.control.call(self.flux, t, y, q))
        return values[:, : self._n]

    def _of_noise(self, level: Level, q: Fit) -> tuple[Array, list[Call]]:
        """½ g gᵀ : ∇²q + g_y · r with r = ∇q g, and the integrands that it takes. Collective."""
        model, states, calls = self._model, level.states, []
        y = model.field(level.t, states)
        with collective(level.comm):
            g = model.volatility(level.t, y, 0 * y).mT
            values = _half_laplacian(q, states, g)
            if not model.is_additive:
                r = _padded(q.derivative(states, g), model)
                calls.append(Call.of(self._through_noise, level.t, len(y), {"y": y, "r": r}, {}))
                values += model.quadrature.project(calls[0])[:, 0, : self._n]
        return values, calls


def _half_laplacian(q: Fit, states: Array, vectors: Array) -> Array:
    """Half the sum of the second derivatives along vectors (m or 1, n, k).

    Only the coordinates in which q is curved count, so the cost does not grow with k.
    """
    chart, curved = q.chart, q.space.curved
    directions = (chart.axes @ vectors)[:, :curved]
    variances, axes = np.linalg.eigh(directions @ directions.mT)
    nudges, middle = _BEND * (np.linalg.inv(chart.axes)[:, :curved] @ axes), q(states)
    bends = [
        q(states + nudges[..., k]) + q(states - nudges[..., k]) - 2 * middle for k in range(curved)
    ]
    return np.einsum(
        "mk,kmn->mn",
        np.broadcast_to(variances, (len(states), curved)),
        np.reshape(bends, (curved, *middle.shape)),
    ) / (2 * _BEND**2)


def _padded(coefficients: Array, model: Galerkin) -> Array:
    """With 0 for the boundary modes."""
    missing = len(model.initial) - coefficients.shape[-1]
    return (
        np.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, missing)])
        if missing
        else coefficients
    )
