"""Sets up one sweep of a problem: its samples, its terminal value and its quadrature rule."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, row_norms
from ..parallel import collective, owned, total
from ..reporting import Stopwatch, warn
from ..space.rule import Tables
from ..stochastic.fit import Fit
from ..stochastic.level import Level, Levels
from ..stochastic.protocols import Law
from ..stochastic.sampling import Sampling
from .driver import ProjectedDriver
from .kernel import integrate, project
from .problem import Problem
from .quadrature import Quadrature
from .scheme import Fits
from .settings import SCHEMES, Settings
from .sweep import Progress, sweep

_POOR_FIT = 0.03


@dataclass(frozen=True)
class Trajectory:
    """The modal coefficients of q and r at each time of `law`, as functions of the state."""

    q: list[Fit]
    r: list[Fit]
    law: Law


class Run:
    """One sweep of a problem in an eigenbasis."""

    def __init__(
        self, problem: Problem, tables: Tables, settings: Settings, watch: Stopwatch
    ) -> None:
        self.problem, self.tables, self.settings, self.watch = problem, tables, settings, watch
        self.comm = tables.full.comm
        self.quadrature = Quadrature(tables, problem.T, settings.quadrature_tolerance, watch)
        self.quadrature.requested = settings.quadrature == "reduced"
        self._driver = ProjectedDriver(problem, self.quadrature)
        self._scheme = SCHEMES[settings.scheme](tables.eigenvalues, self._driver)

        times = self._scheme.partition(settings.times)
        self._outputs = np.searchsorted(times, settings.times)
        widening = settings.regression.widening(problem.state.dim)
        rows = owned(self.comm, settings.samples)
        with watch.stage("sweep"), collective(self.comm):
            process = problem.state.discretise(
                times, Sampling(settings.seed, settings.samples, rows, widening)
            )
        self.levels = Levels(process, settings.regression, self.comm)
        self.law = process.law(self._outputs)

    def start(self) -> Progress:
        """Fit the terminal value, and choose the quadrature rule."""
        last = int(self._outputs[-1])
        with self.watch.stage("terminal"):
            fits = self._terminal_fits(self.levels[last])
        state = Progress(last, fits, scale=self._lifting_norm())
        state.record(last, fits, keep=True)
        if self._wants_reduced_rule():
            self._train(fits)
        return state

    def advance(self, state: Progress) -> Iterator[Progress]:
        """Sweep on to t = 0, yielding after each step."""
        with self.watch.stage("sweep"):
            yield from sweep(self._scheme, self.levels, self.quadrature, self._outputs, state)

    def finish(self, state: Progress | None = None) -> Trajectory:
        """Sweep all that is left."""
        state = self.start() if state is None else state
        for _ in self.advance(state):
            pass
        return Trajectory(state.q[::-1], state.r[::-1], self.law)

    def _terminal_fits(self, level: Level) -> Fits:
        problem = self.problem
        with collective(self.comm):
            alpha = project(
                self.tables.full, problem._call(problem._terminal, level.t, level.states)
            )
            problem._terminal.require_finite(alpha, level.t)
        if "q" in self.tables.full.data:
            alpha -= integrate(self.tables.full, self.tables.full.data["q"].T)
        q, f = level.fit(alpha, np.zeros_like(alpha))
        misfit = unexplained_share(level, alpha, q)
        if misfit > _POOR_FIT:
            warn(
                self.comm,
                f"The regression on {self.settings.regression} misses {misfit:.0%} of the terminal"
                " value. Use a higher degree with more samples, or Splines for kinks and jumps.",
            )
        (r,) = level.fit(level.derivative(q))
        return Fits(q, r, f)

    def _lifting_norm(self) -> float:
        rule = self.tables.full
        return self.comm.allreduce(np.sum(rule.data.get("q", 0.0) ** 2 * rule.weights)) ** 0.5

    def _wants_reduced_rule(self) -> bool:
        settings = self.settings
        if self.problem._driver is None or settings.quadrature == "full":
            return False
        evaluations = 3 * settings.samples * settings.steps
        return self.quadrature.requested or self.quadrature.worth_reducing(
            evaluations, settings.steps
        )

    def _train(self, terminal: Fits) -> None:
        """Train on the driver along a few paths, with the terminal fields in place of q, r."""
        paths = np.stack([self.law.sample(seed) for seed in range(4)], axis=1)
        alpha, beta = terminal.q(paths[-1]), terminal.r(paths[-1])
        picks = np.unique(np.linspace(0, self.settings.steps - 1, 6).round().astype(int))
        times = self.settings.times
        self.quadrature.train(
            [c for j in picks for c in self._driver.calls(float(times[j]), paths[j], alpha, beta)]
        )


def unexplained_share(level: Level, values: Array, fit: Fit) -> float:
    """The root mean square of what a fit misses, over that of the values. Collective."""
    squares = np.c_[row_norms(fit(level.states) - values), row_norms(values)] ** 2
    missed, whole = total(level.comm, level.weights @ squares)
    return float(np.sqrt(missed / whole)) if whole > 0 else 0.0
