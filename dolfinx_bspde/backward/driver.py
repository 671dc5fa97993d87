"""The projected driver f_n, and the implicit equation that a scheme makes of it."""

import numpy as np

from ..stochastic.level import Level
from ..support.arrays import Array, flatten_rows
from ..support.parallel import collective
from .frame import Frame
from .implicit import ImplicitEquation, solve_implicit
from .kernel import Call
from .problem import ProblemData
from .quadrature import Quadrature

_ROUNDING = 1e-13  # of the solution's size: where q vanishes, no iteration does better


class ProjectedDriver:
    """f_n(t, α, β) at the samples, for α (m, components, n) and β (m, components, noises, n)."""

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        self._problem, self._quadrature = problem, quadrature
        self.depends_on_r = problem.depends_on("r")

    def calls(self, t: float, states: Array, alpha: Array, beta: Array) -> list[Call]:
        """The driver with these arguments; nothing if f = 0."""
        driver = self._problem.driver
        return [] if driver is None else [self._problem.call(driver, t, states, q=alpha, r=beta)]

    def solve(
        self,
        level: Level,
        frame: Frame,
        gain: Array,
        b: Array,
        beta: Array,
        guess: Array,
        rough: bool = False,
    ) -> Array:
        """α with α + gain f_n(t, α, β) = b, in the frame; `rough` for a predictor. Collective."""
        driver, quadrature, origin = self._problem.driver, self._quadrature, frame.origin
        if driver is None:
            return b

        def function(x: Array, rows: Array) -> Array:
            here = frame if np.array_equal(rows, np.arange(len(b))) else frame[rows]
            x = x.reshape(len(x), *b.shape[1:])
            alpha = here.outward(x) if here.lifting is None else here.outward(x) + here.lifting
            (call,) = self.calls(level.t, level.states[rows], alpha, beta[rows])
            return flatten_rows(here.inward(quadrature.project(call)))

        # The unknown is q less its lifting, so that large boundary values loosen no tolerance.
        given = flatten_rows(b - origin)
        with collective(level.comm):
            if not self._problem.depends_on("q"):
                f = function(given, np.arange(len(b))).reshape(b.shape)
                driver.require_finite(f, level.t)
                return b - gain * f
            equation = ImplicitEquation(
                function,
                flatten_rows(np.broadcast_to(gain, b.shape)),
                given,
                quadrature.iteration_tolerance(level.h / self._problem.T, rough),
                _ROUNDING * level.scale,
                quadrature.agree,
                lambda values: driver.require_finite(values, level.t),
                level.t,
            )
            return (
                solve_implicit(equation, flatten_rows(guess - origin), given).reshape(b.shape)
                + origin
            )
