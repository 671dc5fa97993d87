"""What the sweep asks of a time scheme."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..stochastic.fit import Fit
from ..stochastic.level import Level
from ..support.arrays import Array
from .kernel import Call


class Fits(NamedTuple):
    """Modal coefficients at one time: q (components, n) and r (components, noises, n).

    Attributes:
        f: What else the scheme hands to its next step, such as the projected driver.
        image: The operator times q, if the operator varies and the scheme needs it.
        push: The rate at which an obstacle holds q up.
        raised_q, raised_r: On a date of exercise, the fields after it; q and r are those without.
    """

    q: Fit
    r: Fit
    f: Fit
    image: Fit | None = None
    push: Fit | None = None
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
