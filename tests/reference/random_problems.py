"""Seeded random problems, from families of states, terminal values and drivers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import dolfinx_bspde as bspde


@dataclass(frozen=True)
class Model:
    """A state, in coordinates y that suit a grid: its logarithm for a price, else itself."""

    name: str
    start: list
    drift: Callable
    volatility: Callable
    is_price: bool = False

    @property
    def dim(self):
        return len(self.start)

    @property
    def noises(self):
        return len(self.volatility(self.start)[0])

    def paths(self, T, count=2000, push=0.0):
        """Rough paths (129, dim, count), whose noises have the drift `push`."""
        random, h = np.random.default_rng(0), T / 128
        y = [np.outer(self.start, np.ones(count))]
        for dw in np.sqrt(h) * random.normal(size=(128, self.noises, count)) + h * push:
            rows = zip(self.drift(y[-1]), self.volatility(y[-1]), strict=True)
            moves = [h * a + sum(s * w for s, w in zip(b, dw, strict=True)) for a, b in rows]
            y.append(abs(y[-1] + moves) if self.name == "root" else y[-1] + moves)
        return np.array(y)

    def ranges(self, T, slope):
        """For each entry, an interval that no path leaves under a driver of this slope in r."""
        pushes = slope * np.r_[np.eye(self.noises), -np.eye(self.noises)][:, :, None]
        y = np.concatenate([self.paths(T, 500, push) for push in pushes], axis=2)
        room = 3 * self.paths(T).std(axis=2).max(axis=0)
        low, high = y.min(axis=(0, 2)) - room, y.max(axis=(0, 2)) + room
        return [(0, 1.3 * high[0])] if self.name == "root" else np.c_[low, high]

    def state(self):
        if self.name.startswith("Brownian"):
            return bspde.Brownian(self.dim)
        if not self.is_price:
            return bspde.Diffusion(
                self.start, lambda state: self.drift(state), lambda state: self.volatility(state)
            )
        (rate,), ((sigma,),) = self.drift(0), self.volatility(0)
        return bspde.Diffusion(
            np.exp(self.start),
            lambda state: (rate + sigma**2 / 2) * state,
            lambda state: sigma * state,
        )


def draw_model(name, between):
    """A root keeps Feller's condition: without it, the finite differences are of first order."""
    k, sigma, level = between(0.3, 5), between(0.15, 0.8), between(-1, 1)
    k2, rho, feller, rate = between(0.3, 2), between(-0.8, 0.8), between(1.2, 3), between(-0.2, 0.1)
    xi = np.sqrt(2 * k2 * 0.05 / feller)
    mixed = [[sigma, 0], [rho, np.sqrt(1 - rho**2)]]
    return {
        "Brownian": Model(name, [0], lambda y: [0], lambda y: [[1]]),
        "Brownian(2)": Model(name, [0, 0], lambda y: [0, 0], lambda y: [[1, 0], [0, 1]]),
        "price": Model(name, [np.log(100)], lambda y: [rate], lambda y: [[sigma]], True),
        "reverting": Model(name, [level], lambda y: [k * (0.5 - y[0])], lambda y: [[sigma]]),
        "root": Model(
            name,
            [0.05 + 0.03 * level],
            lambda y: [k2 * (0.05 - y[0])],
            lambda y: [[xi * np.sqrt(y[0])]],
        ),
        "local": Model(
            name,
            [level],
            lambda y: [k2 * np.sin(y[0]) / 2],
            lambda y: [[1 + sigma * np.tanh(y[0]) / 2]],
        ),
        "two factors": Model(
            name, [level, 0], lambda y: [-k2 * y[0], y[0] - y[1] / 2], lambda y: mixed
        ),
        "integral": Model(name, [0, 0], lambda y: [-k2 * y[0] / 2, y[0]], lambda y: [[1], [0]]),
    }[name]


def draw_payoff(name, between):
    """A function of a number s that is about standard normal at T."""
    c, k, width, phase = between(-1.2, 1.2), between(0.5, 2.5), between(0.1, 1), between(0, 6.3)
    return {
        "wave": lambda s: np.cos(k * s + phase),
        "put": lambda s: np.maximum(1 - np.exp(0.4 * (s - c)), 0),
        "digital": lambda s: 1.0 * (s > c),
        "tent": lambda s: np.maximum(1 - abs(s - c) / width, 0),
        "front": lambda s: np.tanh(2 * (s - c) / width),
        "call": lambda s: np.maximum(s - c, 0),
        "straddle": lambda s: abs(s - c),
        "square": lambda s: (s - c) ** 2,
    }[name]


def draw_driver(name, between, noises, unit):
    """f(t, s, q, r) for a list r, which is 0 at q = r = 0, and about its largest slope in r.

    `unit` is the r of a terminal value with the slope 1 in s.
    """
    a, gamma, omega = between(-0.5, 1), between(-1, 1), between(0, 6)
    b = [between(-1.5, 1.5) for _ in range(noises)]
    strong, stiff, borrow = between(2, 4) * np.sign(gamma), between(0.5, 6), between(0.02, 0.4)

    def size(r):
        return np.sqrt(sum(part**2 for part in r))

    def linear(t, s, q, r):
        return a * q + sum(slope * part for slope, part in zip(b, r, strict=True))

    def two_rates(t, s, q, r):
        return 0.02 * q + 0.3 * r[0] - borrow * np.maximum(r[0] / 0.25 - q, 0)

    def smooth(t, s, q, r):
        return a * np.sin(2 * q) + gamma * np.sin(r[0]) + q * np.cos(omega * t + s) / 2

    return {
        "linear": (linear, np.linalg.norm(b)),
        "strong drift": (lambda t, s, q, r: strong * r[0] / noises, abs(strong) / noises),
        "quadratic": (lambda t, s, q, r: gamma * size(r) ** 2 / 2, min(1.0, 2 * unit)),
        "|r|": (lambda t, s, q, r: 1.5 * gamma * size(r), 1.5 * abs(gamma)),
        "bistable": (lambda t, s, q, r: stiff * (q * q * q - q), 0.0),
        "two rates": (two_rates, max(0.3, 4 * borrow - 0.3)),
        "smooth": (smooth, abs(gamma)),
    }[name]


# How many of each 100 seeds a kind has. A rod is the interval (0, 1); the others are plain BSDEs.
MODELS = {
    ("Brownian", False): 45,
    ("price", False): 12,
    ("reverting", False): 10,
    ("root", False): 8,
    ("local", False): 8,
    ("Brownian(2)", False): 3,
    ("two factors", False): 1,
    ("integral", False): 1,
    ("Brownian", True): 9,
    ("reverting", True): 3,
}
KINDS = [kind for kind, count in MODELS.items() for _ in range(count)]
BOUNDED = ["wave", "put", "digital", "tent", "front"]
PAYOFFS = [*BOUNDED, "call", "straddle", "square"]
DRIVERS = ["linear", "strong drift", "quadratic", "|r|", "bistable", "two rates", "smooth"]


class RandomProblem:
    """The problem of a seed, for the package as `problem`, and for a grid in the coordinates y."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        between = random.uniform
        kind, is_rod = KINDS[37 * seed % len(KINDS)]
        self.model, self.T = draw_model(kind, between), 0.25 * 12 ** random.random()
        self.diffusion = between(0.03, 0.3) if is_rod else None
        mix = np.array([1.0] if self.model.dim == 1 else [between(-1, 1), 1])
        self.paths = self.model.paths(self.T)
        final = mix @ self.paths[-1]
        self._centre, self._mix = final.mean() / final.std(), mix / final.std()

        driver = random.choice(DRIVERS)
        payoff = random.choice(BOUNDED if driver in ("quadratic", "bistable") else PAYOFFS)
        self._payoff = draw_payoff(payoff, between)
        self._driver, self.slope = draw_driver(driver, between, self.model.noises, self.T**-0.5)
        self._source = between(-1, 1) * (driver == "smooth")
        self.name = f"{kind}{' on a rod' * is_rod}, {payoff}, {driver}, T = {self.T:.2f}"

    def _standard(self, y):
        return np.tensordot(self._mix, y, 1) - self._centre

    def _shape(self, x):
        return np.sin(np.pi * x) * (1 + np.cos(np.pi * x) / 2) if self.diffusion else 1.0

    def terminal(self, x, y):
        return self._shape(x) * self._payoff(self._standard(y))

    def driver(self, t, x, y, q, r):
        s = self._standard(y)
        return self._driver(t, s, q, r) + self._source * self._shape(x) * np.sin(s)

    def state_of(self, y):
        return np.exp(y) if self.model.is_price else y

    @property
    def problem(self):
        y_of = np.log if self.model.is_price else np.asarray

        def driver(t, x, state, q, r):
            return self.driver(t, x[0], y_of(state), q, r if self.model.noises > 1 else [r])

        return bspde.Problem(
            self.T,
            lambda x, state: self.terminal(x[0], y_of(state)),
            driver,
            state=self.model.state(),
        )
