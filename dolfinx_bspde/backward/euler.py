"""The implicit backward Euler scheme."""

from ..stochastic.level import Level
from ..support.arrays import Array
from .driver import ProjectedDriver
from .obstacle import held_up
from .scheme import Fits, Step
from .system import System


class BackwardEuler:
    """β = E[α' ΔW] / h and (I + h Λ) α + h f_n(t, α, β) = E[α'], with ' for the next time."""

    order = 1
    default_steps = 64  # about 2% in r on a problem of moderate size

    def __init__(self, system: System, driver: ProjectedDriver, slope: Array) -> None:
        self._system, self._driver = system, driver
        self.drift = 0 * slope  # the paper's scheme keeps the driver whole

    @staticmethod
    def partition(times: Array, dates: Array) -> Array:
        """The times at which the scheme steps."""
        return times

    def step(self, level: Level, later: Fits) -> Step:
        frame = self._system.frame(level)
        means, beta = level.expect(later.raised_q or later.q, later.f, later.push)
        mean, mean_f, push = map(frame.inward, means)
        decay = 1 / (1 + level.h * frame.rates)
        gain = level.h * decay
        b = decay * mean - gain * frame.boundary_load()
        b += gain * push
        x = self._driver.solve(level, frame, gain, b, beta, b - gain * mean_f)
        f_values = (b - x) / gain
        x, push = held_up(self._system, level, frame, gain, x, push)
        alpha = frame.field(x)
        q, r, f = level.fit(alpha, beta, frame.outward(f_values))
        pushed = level.fit(frame.outward(push))[0] if self._system.problem.is_american else None
        calls = self._driver.calls(level.t, level.states, alpha, beta)
        return Step(Fits(q, r, f, push=pushed), lambda: alpha, calls)
