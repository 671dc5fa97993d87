"""The adjoint q(t, y), the gradient of the cost to go, with the control optimised within each step.

Under the best control for q, the coefficients of y and q obey

    dy = (-Λ y + b(y, q)) dt + g dW,    -dq/dt = -Λ q + H_y(y, q) + s,

where dq/dt is taken along the drift of y. H_y is the Hamiltonian's gradient in y, and
s = ½ g gᵀ : ∇²q + g_y · (∇q g) is what the noise adds.

Picard's iteration, which updates u from the last adjoint, diverges once ν is small. Here each step
solves for the next state and for q together, by the midpoint rule, given the next time's q as a
function of y. For a linear-quadratic problem that keeps Riccati's steady solution at any step.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backward.quadrature.kernel import Call, project, project_flux
from ...backward.schemes.protocol import Step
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

# Second differences span this share of the samples' deviation. They are exact for a cubic.
_BEND = 0.1
_CENTRES = 3  # The Jacobian is a mean over so many states, as it differs on both sides of a bound.
# A step this many times the next one's length extrapolates nothing, as after a jump.
_FARTHEST = 4.0


class AdjointFits(NamedTuple):
    """Functions of y's coefficients at one time, each of the shape (n,).

    Attributes:
        noise_term, later_noise_term: The term s at this time, and at the next.
    """

    q: Fit
    noise_term: Fit
    later_noise_term: Fit


class OptimalStep:
    """A scheme for the sweep, for a model under the Hamiltonian's minimiser."""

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

    def terminal(self, level: Level) -> AdjointFits:
        """The fits at T. Collective."""
        call = self._model.control.call(
            self.slopes["terminal_cost"], level.t, self._model.field(level.t, level.states)
        )
        with collective(level.comm):
            values = project(self._model.quadrature.full, call)[:, 0, : self._n]
            call.integrand.require_finite(values, level.t)
        (q,) = level.fit(values)
        (noise_term,) = level.fit(self._of_noise(level, q)[0])
        return AdjointFits(q, noise_term, noise_term)

    def step(self, level: Level, later: AdjointFits) -> Step[AdjointFits]:
        model, y, middle = self._model, level.states, level.t + level.h / 2
        # The quadrature's check also sees the terms of y, which may vary less than q.
        level.variation = min(level.variation, self._scale)
        end, values = self._solve(level, later)
        (q,) = level.fit(values)
        noise_term, calls = self._of_noise(level, q)
        y_mid, q_mid = self._midway(middle, y, end, values, later.q(end))
        calls += model.calls(middle, y_mid, q_mid)
        calls.append(model.control.call(self.hamiltonian, middle, y_mid, q_mid))
        fits = AdjointFits(q, level.fit(noise_term)[0], later.noise_term)
        return Step(fits, lambda: values, calls)

    def _solve(self, level: Level, later: AdjointFits) -> tuple[Array, Array]:
        """The next states y' and the present q at the samples, both (m, n), by the chord method."""
        n, residuals = self._n, partial(self._residuals, level, later)
        chart = level.design.chart
        diagonal = np.linalg.inv(chart.axes).sum(axis=1) / np.sqrt(n)
        centres = chart.centre + np.linspace(-1, 1, _CENTRES)[:, None] * diagonal

        # The unknowns x are the changes of y and q over the step, each in its own scale.
        with collective(level.comm):
            changes = np.nan_to_num(residuals(centres, centres, later.q(centres))[1])
        size = float(np.linalg.norm(later.q(centres)) + np.linalg.norm(changes)) or 1.0
        units = np.repeat([self._scale, level.comm.bcast(size)], n)

        def unknowns(y: Array, start: Array, x: Array) -> list[Array]:
            return np.split(np.c_[y, start] + units * x, 2, axis=1)

        def scaled(y: Array, start: Array, x: Array) -> Array:
            return np.hstack(residuals(y, *unknowns(y, start, x))) / units

        y, start, repeated = level.states, later.q(level.states), centres.repeat(2 * n + 1, axis=0)
        with collective(level.comm):
            at_centres = partial(scaled, repeated, later.q(repeated))
            jacobian = secants(at_centres, np.zeros((_CENTRES, 2 * n)))
        with collective(level.comm):
            x = solve_by_chords(
                lambda x, rows: scaled(y[rows], start[rows], x),
                jacobian,
                np.zeros((len(y), 2 * n)),
                self._model,
                level.t,
            )
        end, q = unknowns(y, start, x)
        return end, q

    def _residuals(
        self, level: Level, later: AdjointFits, y: Array, end: Array, q: Array
    ) -> tuple[Array, Array]:
        """What the next states y' = `end` and the present q leave of the step's two equations,

            y' = exp(-hΛ) y + h φ₁ b,    q = exp(-hΛ) q'(y') + h φ₁ (H_y + s).

        b, H_y and s are taken midway. s is extrapolated there from the next two times.
        """
        model, t, h, times = self._model, level.t, level.h, level.process.times
        ratio = np.inf if level.is_first else h / (times[level.j + 2] - times[level.j + 1])
        ahead = ratio / 2 if ratio < _FARTHEST else 0.0
        step, middle, later_q = factors(h, model.rates), t + h / 2, later.q(end)
        y_mid, q_mid = self._midway(middle, y, end, q, later_q)
        states = y_mid[:, : self._n]
        noise = (1 + ahead) * later.noise_term(states) - ahead * later.later_noise_term(states)
        drift = model.drift(middle, y_mid, q_mid)
        gradient = self.hamiltonian_gradient(middle, y_mid, q_mid)
        return (
            end - linear_step(model, t, h, y, step) - step.drift * drift,
            q - step.decay * later_q - step.drift * (gradient + noise),
        )

    def _midway(
        self, t: float, y: Array, later_y: Array, q: Array, later_q: Array
    ) -> tuple[Array, Array]:
        """The fields y and q, (m, n + p), at the time t in the middle of a step."""
        return self._model.field(t, (y + later_y) / 2), _padded((q + later_q) / 2, self._model)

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
