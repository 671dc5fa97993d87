"""What the sweep asks of a time scheme, and the implicit equation that all schemes solve."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ...space.propagator import Propagator
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import collective
from ..equation.driver import ProjectedDriver
from ..quadrature.kernel import Call
from ..spaces.protocol import SweepSpace


class Fits(NamedTuple):
    """Coefficients at one time: q (components, n) and r (components, noises, n).

    Attributes:
        f: What else the scheme hands to its next step, such as the driver's load.
        operator_load: The load of the operator times q, if the operator varies and the scheme needs it.
        multiplier: The rate at which an obstacle holds q up.
        raised_q, raised_r: On a date of exercise, the fields after it; q and r are those without.
    """

    q: Fit
    r: Fit
    f: Fit
    operator_load: Fit | None = None
    multiplier: Fit | None = None
    raised_q: Fit | None = None
    raised_r: Fit | None = None


class Step(NamedTuple):
    """The fits of a step, q at its samples, and the integrands that it projected."""

    fits: Fits
    values: Callable[[], Array]
    calls: list[Call]


class Scheme(Protocol):
    """A way back from one time to the one before."""

    def step(self, level: Level, later: Fits) -> Step:
        """The fits at a level, from those of the next time. Collective."""


def solve_step(
    space: SweepSpace,
    driver: ProjectedDriver,
    level: Level,
    propagator: Propagator,
    extra: Array,
    beta: Array,
    guess: Callable[[], Array],
    rough: bool = False,
) -> tuple[Array, Array]:
    """As `SweepSpace.solve`, for any driver. `guess` is asked only if f depends on q."""
    if space.problem.depends_on("q"):
        return space.solve(driver, level, propagator, extra, beta, guess(), rough)
    with collective(level.comm):
        f = driver.loads(level.t, level.states, 0 * extra, beta)
        driver.require_finite(f, level.t)
    return propagator.field(f + extra), f + extra
