"""Hedges with published values."""

from dataclasses import dataclass

import numpy as np

import dolfinx_bspde as bspde


@dataclass(frozen=True)
class Market:
    """A stock that starts at 100, with one rate to lend at and one to borrow at.

    The BSDE -dY = g dt - Z dW of a hedge lifts to (0, π): as g is positively homogeneous, the
    driver -g(q, r) - q and the terminal value payoff · sin x give q = Y sin x and r = Z sin x.
    """

    growth: float = 0.05
    lending: float = 0.01
    borrowing: float = 0.06
    sigma: float = 0.2

    def g(self, y, z):
        loan = np.maximum(z / self.sigma - y, 0)
        premium = (self.growth - self.lending) * z / self.sigma
        return (self.borrowing - self.lending) * loan - self.lending * y - premium

    def price(self, t, w):
        return 100 * np.exp((self.growth - self.sigma**2 / 2) * t + self.sigma * w)

    def lifted(self, T, terminal, state=None) -> bspde.Problem:
        return bspde.Problem(T, terminal, lambda q, r: -self.g(q, r) - q, state=state)


def spread_payoff(price):
    """One call bought at 95 and two sold at 105."""
    return np.maximum(price - 95, 0) - 2 * np.maximum(price - 105, 0)


def call_spread(borrowing: float = 0.06, state: str = "brownian") -> bspde.Problem:
    """The call spread under two rates, with W or with the price itself as the state."""
    market = Market(borrowing=borrowing)
    if state == "brownian":
        return market.lifted(0.25, lambda t, x, w: spread_payoff(market.price(t, w)) * np.sin(x[0]))
    stock = bspde.Diffusion(
        100, lambda state: market.growth * state, lambda state: market.sigma * state
    )
    return market.lifted(0.25, lambda x, state: spread_payoff(state[0]) * np.sin(x[0]), stock)


def asian_call() -> bspde.Problem:
    """A call at 100 on the stock's mean over a year."""
    market = Market(growth=0.06, lending=0.1, borrowing=0.1)
    state = bspde.Diffusion(
        [100, 0],
        lambda state: [market.growth * state[0], state[0]],
        lambda state: [[market.sigma * state[0]], [0]],
    )
    return market.lifted(1.0, lambda x, state: np.maximum(state[1] - 100, 0) * np.sin(x[0]), state)


# Y and Z at t = 0. The spreads are Ruijter and Oosterlee's, as quoted by Huijskens (TU Delft,
# 2013), for borrowing at 0.06 and 3.01. The Asian call is from Gobet, Lemor and Warin (2005).
CALL_SPREAD, HARD_SPREAD, ASIAN_CALL = (2.95845, 0.5532), (6.375, -4.690), 7.04
