"""Forward simulations and backward sweeps in one basis, until the feedback stays."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ...backward.sweep.settings import checked_samples, round_samples
from ...backward.sweep.stepping import History, sweep
from ...stochastic.level import Levels
from ...stochastic.protocols import Process, Regression
from ...stochastic.regression.polynomials import Polynomials
from ...stochastic.sampling import Sampling
from ...support.arrays import Array
from ...support.parallel import collective, owned
from ..forward.ensemble import KEPT_PATHS
from ..forward.feedback import Adjoint, Control
from ..forward.galerkin import Galerkin
from ..forward.objective import Objective
from ..forward.paths import Paths, run_forward
from ..forward.stepping import Trapezoid
from ..forward.terms import Formula
from .adjoint import AdjointFits, OptimalStep
from .minimiser import gain_of, minimiser
from .sampling import SamplingDistribution

_SAMPLES_EACH = 6  # By default, so many samples go to each function of the regression.
_TRAINING_STREAM = 1  # The final simulation takes stream 0, and so has fresh paths.
_JITTER = 0.1  # The samples scatter around the paths by this share of each mode's spread.
_FOLLOWING = 0.5  # Or by this share of the last move of its mean, as the next may be as large.
_LEAST_JITTER = 0.02  # This share of the field's spread is added, and divided among all modes.
_FIRST_REACH = 0.1  # A field at rest is taken to move this share of the way to the costs' minimum.
_CHECK_SPREAD = 0.3  # Derivatives are checked this share of the scale away from y(0).
_IDLE = 1e-3  # A q on the paths below this share of that one jitter off them is as good as 0.


class Iteration(NamedTuple):
    """The cost on the training paths after a sweep, and the relative change of the adjoint."""

    cost: float
    change: float


@dataclass
class Iterate:
    """A feedback with its paths. Its methods are collective.

    Attributes:
        idle: The model with no control.
        rule: The control as a function of the adjoint, which is yet to be given.
        moved: How far the last sweep moved each coefficient's mean.
        least: The least scale of y.
    """

    objective: Objective
    idle: Galerkin
    gain: Formula
    rule: Control
    regression: Regression
    samples: int | None
    seed: int
    least: float
    model: Galerkin
    paths: Paths | None = None
    moved: Array | float = 0.0

    @classmethod
    def start(
        cls,
        objective: Objective,
        idle: Galerkin,
        regression: Regression,
        samples: int | None,
        seed: int,
    ) -> "Iterate":
        """Check the problem; there is no feedback yet."""
        full, n, T = idle.quadrature.full, idle.plant.n, idle.equation.T
        at_a_point = 1 / np.sqrt(full.comm.allreduce(full.weights.sum()))
        least = max(idle.scale, _FIRST_REACH * _way_to_go(objective, idle, at_a_point))
        shapes = np.random.default_rng(0).normal(size=(2, n)) / np.sqrt(n)
        y = idle.field(0.0, idle.initial[:n] + _CHECK_SPREAD * least * shapes)
        for t in (0.0, T / 2, T):
            objective.check(full, t, y, least * at_a_point, idle.plant.facets is None)
        gain = gain_of(objective, idle, y)
        rule = minimiser(gain, objective.nu, objective.actuation, idle.plant)
        idle.under(rule)  # This raises if the control cannot act.
        return cls(objective, idle, gain, rule, regression, samples, seed, least, idle)

    @property
    def count(self) -> int:
        """The number of samples, and of training paths."""
        return max(sample_count(self.samples, self.regression, self.idle.plant.n), 4)

    @property
    def scale(self) -> float:
        """How far y varies."""
        return (
            self.least
            if self.paths is None
            else max(float(np.linalg.norm(self.paths.spread)), _FIRST_REACH * self.least)
        )

    def simulated(self, times: Array) -> "Iterate":
        """With the paths of its feedback on this partition."""
        paths = run_forward(
            Trapezoid(self.model),
            times,
            self.count,
            self.seed,
            keep=KEPT_PATHS,
            stream=_TRAINING_STREAM,
            objective=self.objective,
        )
        return replace(self, paths=paths)

    def improved(self) -> tuple["Iterate", float]:
        """The next iterate, and the relative change of the adjoint along its paths."""
        assert self.paths is not None
        # The first feedback moves y far from where it was sampled; only a line carries there.
        is_first = self.model.control.adjoint is None
        control = self.swept(regression=Polynomials(1) if is_first else None)
        new = replace(self, model=self.idle.under(control)).simulated(self.paths.times)
        assert new.paths is not None
        new.moved = abs(new.paths.mean - self.paths.mean).max(axis=0) * (not is_first)
        squares, nudge = np.zeros(3), new.nudge
        lengths = np.diff(new.paths.times).tolist()
        for t, h, y in zip(new.paths.times.tolist(), lengths, new.paths.y, strict=False):
            q, off = (control.arguments(t, x)[0]["q"] for x in (y, y + nudge))
            old = self.model.control.arguments(t, y)[0].get("q", 0.0)
            squares += h * np.array([np.sum((q - old) ** 2), np.sum(q**2), np.sum((off - q) ** 2)])
        size = max(squares[1], _IDLE**2 * squares[2])
        return new, self.idle.plant.comm.bcast(
            float(np.sqrt(squares[0] / size)) if size > 0 else 0.0
        )

    @property
    def jitter(self) -> Array:
        """How far the samples scatter around the paths in each mode, (n,)."""
        assert self.paths is not None
        n = self.idle.plant.n
        own = np.maximum(_JITTER * self.paths.spread, _FOLLOWING * self.moved)[:n]
        return own + _LEAST_JITTER * self.scale / np.sqrt(n)

    @property
    def nudge(self) -> Array:
        """The jitter as a field's coefficients, with 0 for the boundary modes."""
        return np.pad(self.jitter, (0, len(self.idle.initial) - self.idle.plant.n))

    def swept(
        self,
        levels: Array | slice = slice(None),
        regression: Regression | None = None,
        seed: int = 0,
    ) -> Control:
        """The best feedback for states around the paths, at some of their times."""
        paths = self.paths
        assert paths is not None
        quadrature, regression = self.idle.quadrature, regression or self.regression
        count = max(
            self.count, 2 * regression.size(self.idle.plant.n) * (regression is not self.regression)
        )
        sampling = Sampling(self.seed + seed, count, owned(quadrature.comm, count))
        times = paths.times[levels]
        distribution = SamplingDistribution(
            times, paths.mean[levels], paths.covariance[levels], self.jitter, sampling
        )
        with quadrature.watch.stage("sweep"):
            stages = Levels(cast(Process, distribution), regression, quadrature.comm)
            scheme, last = self.scheme(), len(times) - 1
            state = History[AdjointFits](last)
            state.record(last, scheme.terminal(stages[last]))
            for _ in sweep(scheme, stages, [quadrature], state):
                pass
        fits = [state.history[j].q for j in range(last + 1)]
        return replace(self.rule, adjoint=Adjoint(times, fits, regression))

    def scheme(self) -> OptimalStep:
        """The adjoint's."""
        return OptimalStep(self.objective, self.idle.under(self.rule), self.scale)


def sample_count(samples: int | None, regression: Regression, n: int) -> int:
    """The user's number, or the default one, for a regression in n modes."""
    if samples is None:
        return round_samples(_SAMPLES_EACH * regression.size(n))
    return checked_samples(samples, regression, n)


def _way_to_go(objective: Objective, model: Galerkin, at_a_point: float) -> float:
    """About the distance from y(0) to the costs' minima, by one step of Newton's method."""
    slopes, scale, ways = objective.slopes(model.scale * at_a_point), model.scale, [0.0]
    y = model.initial + np.outer([0, scale], np.eye(len(model.initial))[0])
    for role in ("running_cost", "terminal_cost"):
        with collective(model.plant.comm):
            here, there = model.quadrature.project(
                model.control.call(slopes[role], model.equation.T, y)
            )
        if (change := np.linalg.norm(there - here)) > 1e-9 * np.linalg.norm(here):
            ways.append(float(scale * np.linalg.norm(here) / change))
    return model.plant.comm.bcast(max(ways))
