"""The projected driver f_n, and the implicit equation that a scheme makes of it."""

import numpy as np

from ..stochastic.level import Level
from ..support.arrays import Array, flatten_rows
from ..support.parallel import collective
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
        gain: Array,
        b: Array,
        beta: Array,
        guess: Array,
        rough: bool = False,
    ) -> Array:
        """α with α + gain f_n(t, α, β) = b at each sample; `rough` for a predictor. Collective."""
        driver, quadrature = self._problem.driver, self._quadrature
        if driver is None:
            return b

        def function(x: Array, rows: Array) -> Array:
            alpha = x.reshape(len(x), *b.shape[1:])
            (call,) = self.calls(level.t, level.states[rows], alpha, beta[rows])
            return flatten_rows(quadrature.project(call))

        with collective(level.comm):
            if not self._problem.depends_on("q"):
                f = function(b, np.arange(len(b))).reshape(b.shape)
                driver.require_finite(f, level.t)
                return b - gain * f
            equation = ImplicitEquation(
                function,
                np.tile(gain, b.shape[1]),
                flatten_rows(b),
                quadrature.iteration_tolerance(level.h / self._problem.T, rough),
                _ROUNDING * level.scale,
                quadrature.agree,
                lambda values: driver.require_finite(values, level.t),
                level.t,
            )
            return solve_implicit(equation, flatten_rows(guess), flatten_rows(b)).reshape(b.shape)
