"""Seeded random problems with 3 to 40 Gaussian factors, whose solutions are known.

The terminal value is sin x Σ g_k(a_k·X). Given X(t), each a_k·X(T) is normal, so its part of the
solution u has a closed form. The driver is c q + b·r + γ (tanh q - tanh u).
"""

import numpy as np
from scipy.special import exprel, ndtr

import dolfinx_bspde as bspde


def _density(d):
    return np.exp(-d * d / 2) / (2 * np.pi) ** 0.5


# E g(m + s ξ) and its derivative in m.
SHAPES = {
    "wave": lambda m, s: np.exp(-s * s / 2) * np.array([np.cos(m), -np.sin(m)]),
    "growth": lambda m, s: np.exp(m / 2 + s * s / 8) * np.array([1 + 0 * m, 0.5 + 0 * m]),
    "front": lambda m, s: _jump(m, np.hypot(s, 0.4)),
    "kink": lambda m, s: np.array([m * ndtr(m / s) + s * _density(m / s), ndtr(m / s)]),
    "jump": lambda m, s: _jump(m, s),
}


def _jump(m, s):
    return np.array([ndtr(m / s), _density(m / s) / s])


class RandomNoises:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        dim, self.T = int(3 * (40 / 3) ** random.random()), 0.25 * 8 ** random.random()
        kind = random.choice(["Brownian", "one rate", "own rates", "two noises"])
        self.rate = (
            np.zeros(dim) + random.uniform(0.3, 2, 1 if kind == "one rate" else dim) / self.T
        )
        self.volatility, state = np.eye(dim), bspde.Brownian(dim)
        if kind == "Brownian":
            self.rate *= 0
        else:
            if kind == "two noises":
                self.volatility = random.normal(size=(dim, 2))
            state = bspde.OrnsteinUhlenbeck(0.0, self.rate, self.volatility)
        self.names = [[*SHAPES][seed % len(SHAPES)], *random.choice(["wave", "growth"], seed % 2)]
        weights = np.arange(1, dim + 1) ** -random.uniform(0, 2)
        a = random.normal(size=(len(self.names), dim)) * random.permutation(weights)
        self.a = a / np.sqrt(np.sum(a @ self._covariance(self.T) * a, axis=1))[:, None]
        self.offsets = random.uniform(-0.5, 0.5, len(a))
        self.c, gamma = random.uniform(-1, 1, 2) / self.T * random.integers(2, size=2)
        self.b = random.normal(size=state.noises) / (4 * state.noises * self.T) ** 0.5
        self.b *= random.random() < 0.3

        def in_q(t, x, state, q):
            return self.c * q + (gamma and gamma * (np.tanh(q) - np.tanh(self.q(t, x, state))))

        def in_r(t, x, state, q, r):
            return in_q(t, x, state, q) + np.tensordot(self.b, r, 1)

        self.problem = bspde.Problem(self.T, self.q, in_r if self.b.any() else in_q, state=state)
        extras = ", in r" * bool(self.b.any()) + ", nonlinear" * bool(gamma)
        self.name = f"{' and '.join(self.names)}, {dim} factors, {kind}{extras}"

    def _covariance(self, span):
        sums = self.rate[:, None] + self.rate
        return self.volatility @ self.volatility.T * span * exprel(-span * sums)

    def _parts(self, t, state):
        """Each a_k as the decay leaves it, and the parts' values and slopes, (k, 2, M, 1)."""
        span = self.T - t
        decayed = self.a * np.exp(-span * self.rate)
        drift = self.a @ (span * exprel(-span * self.rate) * (self.volatility @ self.b))
        means = (np.tensordot(decayed, state, 1).T + self.offsets - drift).T
        deviations = np.sqrt(np.sum(self.a @ self._covariance(span) * self.a, axis=1)) + 1e-12
        parts = [SHAPES[n](m, s) for n, m, s in zip(self.names, means, deviations, strict=True)]
        return decayed, np.exp(-(1 + self.c) * span) * np.array(parts)

    def q(self, t, x, state):
        return np.sin(x[0]) * self._parts(t, state)[1][:, 0].sum(axis=0)

    def r(self, t, x, state):
        decayed, parts = self._parts(t, state)
        return np.sin(x[0]) * np.tensordot(decayed @ self.volatility, parts[:, 1], (0, 0))
