"""Options on one stock of constant volatility or in Heston's model, with independent prices.

European ones have closed forms. American ones come from a binomial tree or from QuantLib's finite
differences, extrapolated in the steps.
"""

from dataclasses import dataclass

import dolfinx
import numpy as np
from scipy.stats import norm

import dolfinx_bspde as bspde
from demos.stochastic_volatility import Heston
from tests.reference import heston

SPOT = 100.0
KINDS = "European", "digital", "barrier", "American"
HESTON_EVERY = 5  # One seed in so many has a random variance, which takes ten times as long.
DEVIATIONS, CELLS = 5, 150  # the manual's mesh


@dataclass(frozen=True)
class Contract:
    """`sign` is 1 for a call and -1 for a put. A barrier knocks it out, on its worthless side.

    `variance` has Heston's θ, κ, ξ and ρ, and the volatility is then that at the start. A barrier's
    closed form needs ρ = 0 there, and a dividend that equals the rate.
    """

    kind: str
    sign: int
    strike: float
    T: float
    volatility: float
    rate: float
    dividend: float = 0.0
    barrier: float | None = None
    variance: tuple[float, float, float, float] | None = None

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)
        kind, sign = KINDS[seed % len(KINDS)], int(random.choice([-1, 1]))
        T, volatility = 30 * (30 * 365) ** -random.random(), random.uniform(0.1, 0.5)
        deviation = volatility * T**0.5
        strike = SPOT * np.exp(deviation * random.uniform(-1.5, 1.5))
        nearer = sign * min(0, sign * np.log(strike / SPOT))
        barrier = SPOT * np.exp(nearer - sign * deviation * random.uniform(0.2, 1.5))
        barrier = barrier if kind == "barrier" else None
        rate, dividend, variance = random.uniform(-0.02, 0.08), random.uniform(0, 0.04), None
        if seed % HESTON_EVERY == 0:
            theta, kappa = volatility**2 * random.uniform(0.7, 1.4), random.uniform(0.5, 3)
            feller = 2 ** random.uniform(-1, 2)  # This is 2 κ θ / ξ².
            rho, dividend = (0.0, rate) if barrier else (random.uniform(-0.8, 0.3), dividend)
            variance = theta, kappa, np.sqrt(2 * kappa * theta / feller), rho
        return cls(kind, sign, strike, T, volatility, rate, dividend, barrier, variance)

    @property
    def market(self):
        return Heston(self.volatility**2, *self.variance, self.rate, self.dividend)

    @property
    def drift(self):
        return self.rate - self.dividend - self.volatility**2 / 2

    def payoff(self, S):
        gain = self.sign * (S - self.strike)
        return 1.0 * (gain > 0) if self.kind == "digital" else np.maximum(gain, 0)

    @property
    def problem(self):
        def limit(t, x):
            left = self.T - t
            forward = np.exp(x[0] + (self.rate - self.dividend) * left)
            is_alive = self.barrier is None or self.sign * (x[0] - np.log(self.barrier)) > 1e-9
            return is_alive * np.exp(-self.rate * left) * self.payoff(forward)

        def payoff(x):
            return self.payoff(np.exp(x[0]))

        walls = {"boundary_values": limit, "obstacle": payoff if self.kind == "American" else None}
        if self.variance:
            return bspde.Problem(self.T, payoff, **self.market.dynamics(), **walls)
        return bspde.Problem(
            self.T,
            payoff,
            lambda q, grad_q: self.rate * q - self.drift * grad_q[0],
            diffusion=lambda: self.volatility**2 / 2,
            **walls,
        )

    def mesh(self, comm):
        """It ends five deviations beyond the drift, or at the barrier. The strike is a node."""
        reach = DEVIATIONS * self.volatility * self.T**0.5 + abs(self.drift) * self.T
        ends = np.log(SPOT) + np.array([-reach, reach])
        if self.barrier is not None:
            ends[(1 - self.sign) // 2] = np.log(self.barrier)
        mesh = dolfinx.mesh.create_interval(comm, CELLS, ends)
        nodes = np.linspace(*ends, CELLS + 1)
        nearest = nodes[1:-1][abs(nodes[1:-1] - np.log(self.strike)).argmin()]
        x = mesh.geometry.x[:, 0]
        x[:] = np.interp(x, [ends[0], nearest, ends[1]], [ends[0], np.log(self.strike), ends[1]])
        return mesh

    def solve(self, comm, tol=1e-3, **options):
        return bspde.solve(self.problem, self.mesh(comm), tol=tol, points=np.log(SPOT), **options)

    def error(self, solution):
        return abs(solution.evaluate("q", 0.0, points=np.log(SPOT)).item() / self.price - 1)

    @property
    def price(self):
        if self.kind == "American" and self.variance:
            return heston.american(self.market, self.T, SPOT, self.strike, self.sign)
        if self.kind == "American":
            return 2 * self._tree(4000) - self._tree(2000)
        if self.barrier is None:
            return self._european(SPOT)
        weight = (self.barrier / SPOT) ** (2 * self.drift / self.volatility**2)
        return self._european(SPOT) - weight * self._european(self.barrier**2 / SPOT)

    def _european(self, S, T=None):
        T = T or self.T
        if self.variance:
            is_digital = self.kind == "digital"
            return heston.european(self.market, T, S, self.strike, self.sign, is_digital)
        deviation = self.volatility * T**0.5
        d = self.sign * (np.log(S / self.strike) + self.drift * T) / deviation
        cash = np.exp(-self.rate * T) * norm.cdf(d)
        stock = S * np.exp(-self.dividend * T) * norm.cdf(d + self.sign * deviation)
        return cash if self.kind == "digital" else self.sign * (stock - self.strike * cash)

    def _tree(self, steps):
        """Its last step is the closed form, which smooths the kink at the strike."""
        h = self.T / steps
        up = np.exp(self.volatility * h**0.5)
        p = (np.exp((self.rate - self.dividend) * h) - 1 / up) / (up - 1 / up)
        S = SPOT * up ** np.arange(1 - steps, steps, 2.0)
        value = np.maximum(self._european(S, h), self.payoff(S))
        while len(S) > 1:
            S, held = S[:-1] * up, np.exp(-self.rate * h) * (p * value[1:] + (1 - p) * value[:-1])
            value = np.maximum(held, self.payoff(S))
        return value[0]
