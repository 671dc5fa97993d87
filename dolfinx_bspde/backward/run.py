"""Sets up one sweep of a problem: its samples, its terminal value and its quadrature rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..space.rule import Rule, Tables
from ..stochastic.fit import Fit
from ..stochastic.growth import is_stable
from ..stochastic.level import Levels
from ..stochastic.protocols import PATH_STEPS, Law
from ..stochastic.sampling import Sampling
from ..stochastic.simulated import PILOT_PATHS
from ..support.memory import require_memory
from ..support.parallel import collective, owned
from ..support.reporting import Stopwatch, silenced
from .driver import ProjectedDriver
from .kernel import require_pointwise
from .problem import ProblemData
from .quadrature import Quadrature
from .scheme import Fits
from .settings import SCHEMES, Settings
from .stability import StabilityCheck, slope_in_r
from .sweep import Progress, sweep
from .terminal import Terminal, fit_terminal, terminal_call

MOST_DEFAULT_STEPS = 4096  # more are for the user to ask for
SAFE_STEPS = 2.5  # over b² T: stability needs 1, and the slope b may grow before t = 0
_TRAINING_PATHS = 4  # with the times, about the snapshots that a rule can fit
_TRAINING_TIMES = 6  # spread over the partition
_PATH_COPIES = 5  # of a sample's path are alive while the terminal value is projected
_WORK_FIELDS = 20  # the iterates, residuals and history of the implicit solver
_STEP_OVERHEAD = 200  # the Python objects of one time, in numbers


@dataclass(frozen=True)
class Trajectory:
    """The modal coefficients of q and r at each time of `law`, as functions of the state."""

    q: list[Fit]
    r: list[Fit]
    law: Law


class Run:
    """One sweep of a problem in an eigenbasis."""

    def __init__(
        self, problem: ProblemData, tables: Tables, settings: Settings, watch: Stopwatch
    ) -> None:
        self.problem, self.tables, self.settings, self.watch = problem, tables, settings, watch
        self.comm = tables.full.comm
        require_memory(
            self.comm, _memory_needs(problem, len(tables.eigenvalues), settings, self.comm.size)
        )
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

    def start(self, rule: Rule | None = None) -> Progress:
        """Fit the terminal value, and choose the quadrature or take an earlier reduced rule."""
        last, fits = int(self._outputs[-1]), self.terminal.fits
        state = Progress(last, fits, scale=self.tables.lifting_norm)
        state.record(last, fits, keep=True)
        if rule is not None:
            self.quadrature.adopt(rule)
        elif self._wants_reduced_rule():
            self._train(fits)
        return state

    def advance(self, state: Progress) -> Iterator[Progress]:
        """Sweep on to t = 0, yielding after each step."""
        with self.watch.stage("sweep"):
            checks = self.quadrature, StabilityCheck(self.quadrature)
            yield from sweep(self._scheme, self.levels, checks, self._outputs, state)

    def finish(self, state: Progress) -> Trajectory:
        """Sweep all that is left."""
        for _ in self.advance(state):
            pass
        return Trajectory(state.q[::-1], state.r[::-1], self.law)

    @cached_property
    def terminal(self) -> Terminal:
        """The fit of the terminal value."""
        with self.watch.stage("terminal"):
            return fit_terminal(self.problem, self.tables.full, self.levels[self._outputs[-1]])

    def stable_steps(self) -> int:
        """How many equal steps the driver's slope in r asks for, judged by the terminal value."""
        if not self._driver.depends_on_r:
            return 1
        level, fits = self.levels[self._outputs[-1] - 1], self.terminal.fits
        calls = self._driver.calls(
            level.t, level.states, fits.q(level.states), fits.r(level.states)
        )
        slope = slope_in_r(calls, level, self.tables.centres, self.problem.state.noises)
        return math.ceil(min(SAFE_STEPS * slope**2 * self.problem.T, MOST_DEFAULT_STEPS))

    def has_stable_regression(self) -> bool:
        """Only a simulated state with several entries is known to threaten it."""
        state = self.problem.state
        if not state.is_simulated or state.dim == 1 or state.leading:
            return True
        with self.watch.stage("checks"), silenced():
            return is_stable(Levels(self.levels.process, self.settings.regression, self.comm))

    def require_pointwise(self) -> None:
        """Raise if a callable mixes the samples or the points of a block."""
        before, last = np.stack([self.law.sample(k)[-2:] for k in range(4)], axis=1)
        q, r = ((fit(last).T * np.linspace(1, 1.03, 4)).T for fit in self.terminal.fits[:2])
        t = float(self.settings.times[-2])
        for call in [terminal_call(self.problem, last), *self._driver.calls(t, before, q, r)]:
            require_pointwise(self.tables.full, call)

    def _wants_reduced_rule(self) -> bool:
        settings = self.settings
        return self.problem.driver is not None and self.quadrature.should_reduce(
            settings.quadrature, 3 * settings.samples * settings.steps, settings.steps
        )

    def _train(self, terminal: Fits) -> None:
        """Train on the driver along a few paths, with the terminal fields in place of q, r."""
        paths = np.stack([self.law.sample(seed) for seed in range(_TRAINING_PATHS)], axis=1)
        alpha, beta = terminal.q(paths[-1]), terminal.r(paths[-1])
        picks = np.unique(
            np.linspace(0, self.settings.steps - 1, _TRAINING_TIMES).round().astype(int)
        )
        times = self.settings.times
        self.quadrature.train(
            [c for j in picks for c in self._driver.calls(float(times[j]), paths[j], alpha, beta)]
        )


def _memory_needs(problem: ProblemData, n: int, settings: Settings, ranks: int) -> dict[str, float]:
    """Roughly the bytes that a rank needs, by the setting that would lower them."""
    state, fields = problem.state, n * problem.components
    size = settings.regression.size(state.dim)
    # Splines have few functions at each point, and a banded Gram matrix.
    row = settings.regression.overlap(state.dim)
    gram = size * (7 * size**0.5 if settings.regression.is_local else size)
    per_sample = (
        fields * (_WORK_FIELDS + 4 * state.noises)
        + 4 * row
        + _PATH_COPIES * PATH_STEPS * ("path" in problem.terminal.names)
    )
    per_step = size * fields * (1 + state.noises) + _STEP_OVERHEAD
    if state.is_simulated:
        per_step += PILOT_PATHS * (2 * state.dim + state.noises)
    return {
        "Lower samples, or use more ranks": 8 * per_sample * settings.samples / ranks,
        "Lower steps, n or the size of the regression": 8 * per_step * (settings.steps + 1),
        "Use a smaller regression space": 8 * 4 * gram,
    }
