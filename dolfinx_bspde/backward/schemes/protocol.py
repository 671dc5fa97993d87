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
    """The fits at one time, of the shapes (components, n) and, for r, (components, noises, n).

    Attributes:
        f: The driver's load, with any other terms that the scheme takes explicitly.
        operator_load: The load A q, if the operator varies and the scheme needs it.
        multiplier: An obstacle's Lagrange multiplier μ, the rate at which it pushes q up.
        raised_q, raised_r: On a date of exercise, the fields after it; q and r are those without.
    """

    q: Fit
    r: Fit
    f: Fit
    operator_load: Fit | None = None
    multiplier: Fit | None = None
    raised_q: Fit | None = None
    raised_r: Fit | None = None


class Step[F](NamedTuple):
    """The fits of a step, q at its samples, and the integrands that it projected."""

    fits: F
    values: Callable[[], Array]
    calls: list[Call]


class Scheme[F](Protocol):
    """A way back from one time to the one before. F holds its fits at one time."""

    def step(self, level: Level, later: F) -> Step[F]:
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
