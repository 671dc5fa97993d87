"""Ordinary problems that need more than the default samples, regression or steps.

The values are closed forms, or come from extrapolated finite differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde
from tests.reference.norms import point_values


@cache
def constant_mode():
    """The basis in which a BSPDE is a plain BSDE."""
    return bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD, h=0.25), 1, dirichlet=[])


@cache
def rod(diffusion=1.0):
    """30 modes of the interval (0, 1)."""
    return bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD), 30, diffusion=diffusion)


def middle(function):
    return point_values(function, [0.5])[0]


@dataclass(frozen=True)
class Case:
    """A problem, and the right value of what `read` takes from its solution."""

    problem: bspde.Problem
    value: float
    options: dict = field(default_factory=dict)
    basis: Callable = constant_mode
    read: Callable = lambda solution: solution.q(0.0)

    def solve(self, **options):
        options = {"scheme": "exponential"} | self.options | options
        return bspde.solve(self.problem, self.basis(), **options)

    def error(self, solution):
        return abs(middle(self.read(solution)) / self.value - 1)


def stock(volatility):
    return bspde.Diffusion(100, lambda state: 0.05 * state, lambda state: volatility * state)


def call(T, volatility):
    return bspde.Problem(
        T, lambda state: np.maximum(state[0] - 100, 0), lambda q: 0.05 * q, state=stock(volatility)
    )


def heston_call(kappa, xi, rho):
    def volatility(state):
        root = np.sqrt(state[1])
        return [[root, 0], [xi * rho * root, xi * np.sqrt(1 - rho**2) * root]]

    state = bspde.Diffusion(
        [np.log(100), 0.04], lambda state: [-state[1] / 2, kappa * (0.04 - state[1])], volatility
    )
    return bspde.Problem(1.0, lambda state: np.maximum(np.exp(state[0]) - 100, 0), state=state)


def many_noises(noises):
    return bspde.Problem(
        1.0,
        lambda w: np.log((1 + 2 * np.sum(w**2, axis=0)) / 2),
        lambda r: np.sum(r**2, axis=0) / 2,
        state=bspde.Brownian(noises),
    )


def sine(x):
    return np.sin(np.pi * x[0])


def thin_rod():
    return rod(0.05)


P, TOL = bspde.Problem, {"tol": 1e-3}
HARD_CASES = {
    "call with a drift": Case(P(1.0, lambda w: np.maximum(w, 0), lambda r: -3 * r), 3.000382),
    "call to a tolerance": Case(
        P(
            2.0,
            lambda w: np.maximum(100 * np.exp(0.26 + 0.2 * w) - 100, 0),
            lambda q, r: 0.05 * q + 0.5 * r,
        ),
        16.12678,
        TOL,
    ),
    "wave with a drift": Case(P(1.0, lambda w: np.cos(w), lambda r: 6 * r), 0.5823727),
    "far kink": Case(P(4.0, lambda w: 1 + np.maximum(-13 - w, 0), lambda r: 3 * r), 1.395593, TOL),
    "narrow tent": Case(
        P(1.0, lambda w: np.maximum(0.25 - abs(100 * np.exp(0.2 * w - 0.02) - 110), 0)), 9.598e-4
    ),
    "far state": Case(call(1.0, 0.2), 74.8906, read=lambda solution: solution.q(0.0, 170)),
    "quadratic": Case(P(1.0, lambda w: np.sin(w), lambda r: -(r**2) / 2), 0.2064651),
    "quadratic by Euler": Case(
        P(1.0, lambda w: np.sin(w), lambda r: -(r**2) / 2), 0.2064651, {"scheme": "euler"}
    ),
    "kinked driver": Case(P(1.0, lambda w: w**2, lambda r: 2 * abs(r)), 0.120836),
    "front": Case(
        P(1.0, lambda x, w: sine(x) * np.sin(w), lambda q: 10 * (q * q * q - q)),
        0.8506,
        basis=thin_rod,
        read=lambda solution: solution.q(0.5, 0.4),
    ),
    "long horizon": Case(
        P(50.0, lambda: 0.0, lambda x, w: -sine(x) * np.cos(w)), 0.0964357, basis=rod
    ),
    "twenty noises": Case(many_noises(20), 2.921015),
    "fast reversion": Case(
        P(
            10.0,
            lambda state: state[0] ** 2,
            state=bspde.Diffusion(1, lambda state: -4 * state, lambda: 1),
        ),
        0.125,
    ),
    "high volatility": Case(call(4.0, 1.0), 71.3638),
    "heavy tail": Case(
        P(1.0, lambda state: state[0], state=stock(1.5)),
        306.27,
        read=lambda solution: solution.std("q", 1.0),
    ),
    "Heston": Case(heston_call(1.5, 0.6, -0.7), 6.750867),
    "Heston far from Feller": Case(heston_call(0.5, 1.0, -0.9), 4.403384),
    "between two times": Case(
        P(1.0, lambda x, w: sine(x) * (1 + w)),
        0.610498,
        TOL,
        rod,
        lambda solution: solution.q(0.95),
    ),
    "decay by Euler": Case(
        P(1.0, lambda x, w: sine(x) * np.cos(w)), 3.137e-5, {"scheme": "euler"}, rod
    ),
    "gradient squared": Case(
        P(1.0, lambda x, w: sine(x) * (1 + np.sin(w) / 2), lambda grad_q: grad_q[0] ** 2 / 2),
        0.14334,
        basis=thin_rod,
    ),
}
