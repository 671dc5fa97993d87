"""Options with published prices, and a barrier call on three variances with its Monte Carlo."""

from typing import NamedTuple

import dolfinx
import numpy as np

import dolfinx_bspde as bspde
from demos.stochastic_volatility import BARRIER_MARKET, PUT_MARKET, prices
from tests.reference.norms import point_values


class Option(NamedTuple):
    """Its `values` are those at the `spots`. The mesh's ends are barriers, or far enough out."""

    problem: bspde.Problem
    low: float
    high: float
    spots: list
    values: list

    def mesh(self, comm, cells):
        if np.ndim(self.spots) == 1:
            return prices(comm, self.low, self.high, cells)
        corners = np.log([[self.low] * 2, [self.high] * 2])
        return dolfinx.mesh.create_rectangle(comm, corners, [cells, cells])

    def solve(self, comm, cells, tol):
        mesh = self.mesh(comm, cells)
        return bspde.solve(self.problem, mesh, tol=tol, points=np.log(self.spots))

    def in_all_modes(self, comm, steps=None):
        """The solution in a complete basis of a small mesh. `steps` is for a variance."""
        cells, degree, dim = (8, 4, 2) if np.ndim(self.spots) > 1 else (60 if steps else 100, 2, 1)
        basis = bspde.eigenbasis(self.mesh(comm, cells), (cells * degree - 1) ** dim, degree)
        if steps is None:
            return bspde.solve(self.problem, basis, scheme="exponential")
        times = self.problem.T * (1 - np.linspace(1, 0, steps + 1) ** 1.5)
        return bspde.solve(
            self.problem, basis, scheme="exponential", steps=times, regression=bspde.Splines(16)
        )

    def errors(self, solution):
        return point_values(solution.q(0.0), np.log(self.spots)) - self.values


def barrier_call():
    """The values of this and the next are from a spectral solution on three grids."""
    return Option(
        BARRIER_MARKET.problem(1.0, lambda S: np.maximum(S - 100, 0)), 80, 130, [100], [4.5836]
    )


def no_touch():
    return Option(BARRIER_MARKET.problem(1.0, np.ones_like), 80, 130, [100], [0.56890])


def heston_puts():
    """Fang and Oosterlee's values (2011)."""
    problem = PUT_MARKET.problem(0.25, lambda S: np.maximum(10 - S, 0), american=True)
    values = [2.0, 1.107621, 0.520030, 0.213677, 0.082044]
    return Option(problem, 10 / 3, 30, [8, 9, 10, 11, 12], values)


def plain_put(dates=None):
    """At a volatility of 0.2 and a rate of 0.06, American or with 50 dates. QuantLib's values."""

    def payoff(x):
        return np.maximum(40 - np.exp(x[0]), 0)

    problem = bspde.Problem(
        1.0,
        payoff,
        lambda q, grad_q: 0.06 * q - 0.04 * grad_q[0],
        diffusion=lambda: 0.02,
        obstacle=payoff,
        exercise=None if dates is None else np.arange(1, dates + 1) / dates,
        boundary_values=payoff,
    )
    return Option(problem, 40 / 3, 120, [36], [{None: 4.486674, 50: 4.47781}[dates]])


def max_call():
    """On the better of two independent assets, with 9 dates. The value is from quadrature."""

    def payoff(x):
        return np.maximum(np.exp(np.maximum(x[0], x[1])) - 100, 0)

    problem = bspde.Problem(
        3.0,
        payoff,
        lambda q, grad_q: 0.05 * q + 0.07 * (grad_q[0] + grad_q[1]),
        diffusion=lambda: 0.02,
        obstacle=payoff,
        exercise=np.arange(1, 10) / 3,
        boundary_values=payoff,
    )
    return Option(problem, 25, 400, [[100, 100]], [13.9017])


class ThreeFactors:
    """The barrier call when the variance is the sum of three independent ones like Heston's."""

    V0 = np.array([0.015, 0.015, 0.01])
    THETA = np.array([0.012, 0.016, 0.012])
    KAPPA = np.array([0.8, 2.0, 4.0])
    XI = np.array([0.12, 0.2, 0.25])
    RHO = np.array([-0.7, -0.4, 0.2])
    RATE, DIVIDEND = 0.05, 0.02

    def option(self):
        theta, kappa, xi, rho = (
            p[:, None, None] for p in (self.THETA, self.KAPPA, self.XI, self.RHO)
        )

        def driver(q, grad_q, grad_r, state):
            drift = self.RATE - self.DIVIDEND - state.sum(axis=0) / 2
            return (
                self.RATE * q - drift * grad_q[0] - np.sum(rho * np.sqrt(state) * grad_r[0], axis=0)
            )

        variances = bspde.Diffusion(
            self.V0,
            lambda state: kappa * (theta - state),
            lambda state: np.eye(3)[:, :, None, None] * xi * np.sqrt(state),
        )
        problem = bspde.Problem(
            1.0,
            lambda x: np.maximum(np.exp(x[0]) - 100, 0),
            driver,
            state=variances,
            diffusion=lambda state: state.sum(axis=0) / 2,
        )
        return Option(problem, 80, 130, [100], [0.0])

    def monte_carlo(self, paths, steps, seed=0):
        """The price and its standard error, with a bias of first order in the step.

        The variances are sampled exactly, and a bridge gives the chance of surviving a step.
        """
        random, h, (low, high) = np.random.default_rng(seed), 1 / steps, np.log([80, 130])
        decay = np.exp(-self.KAPPA * h)
        scale, freedom = (
            self.XI**2 * (1 - decay) / (4 * self.KAPPA),
            4 * self.KAPPA * self.THETA / self.XI**2,
        )
        v, x, alive = np.tile(self.V0, (paths, 1)), np.full(paths, np.log(100)), np.ones(paths)
        for _ in range(steps):
            later = scale * random.noncentral_chisquare(freedom, v * decay / scale)
            areas = h * (v + later) / 2
            shared = (later - v - self.KAPPA * (self.THETA * h - areas)) @ (self.RHO / self.XI)
            own, variance = (
                np.sqrt(areas @ (1 - self.RHO**2)) * random.normal(size=len(x)),
                areas.sum(axis=1),
            )
            moved = x + (self.RATE - self.DIVIDEND) * h - variance / 2 + shared + own
            for barrier in (low, high):
                alive *= -np.expm1(-2 * ((x - barrier) * (moved - barrier)).clip(0) / variance)
            v, x, alive = later[alive > 0], moved[alive > 0], alive[alive > 0]
        payoffs = np.pad(alive * np.maximum(np.exp(x) - 100, 0), (0, paths - len(x))) * np.exp(
            -self.RATE
        )
        return payoffs.mean(), payoffs.std() / np.sqrt(paths)
