"""Seeded problems on (0, 1) with a random diffusion, an obstacle or moving boundary values.

Their finite differences share no code with the package.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import dolfinx_bspde as bspde
from tests.reference.differences import derivatives


class RandomMarket:
    """The state y is a Brownian motion, an Ornstein-Uhlenbeck process or a variance."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self._p = random.uniform(-1, 1, 16)
        self.T = float(random.choice([0.25, 1.0, 3.0]))
        self.model = random.choice(["brownian", "reverting", "variance"])
        self.kind = random.choice(["free", "american", "dates"])
        self.varies_in_x, self.has_moving_boundary = (random.random(2) < 0.5).tolist()
        self.dates = np.sort(random.choice(16, 3, replace=False) + 1) * self.T / 16
        self.y0 = 1.0 if self.model == "variance" else 0.0

    def __repr__(self):
        extras = " κ(x)" * self.varies_in_x + " g(t, y)" * self.has_moving_boundary
        return f"{self.model}, {self.kind}, T = {self.T}{extras}"

    def drift(self, y):
        return (self.y0 - y) * (self.model != "brownian") * (2 + self._p[0]) / self.T

    def volatility(self, y):
        if self.model == "brownian":
            return 1 + 0 * y
        return (np.sqrt(abs(y)) if self.model == "variance" else 1 + 0 * y) * 1.2 / self.T**0.5

    def unit(self, y):
        """The state in about its own deviations."""
        return y / self.T**0.5 if self.model == "brownian" else y - self.y0

    def kappa(self, x, y):
        level = y if self.model == "variance" else 10 ** np.tanh(self._p[1] * self.unit(y))
        if self.varies_in_x:
            level = level * (1 + 0.7 * np.sin(4 * x + self._p[2] * self.unit(y)))
        return 0.03 * 3 ** self._p[3] / self.T * level

    def linear_part(self, x, y):
        """The factors of q, grad q, r and grad r in the driver."""
        p, T = self._p, self.T
        return (
            p[4] / T,
            0.3 * p[5] / T,
            0.5 * p[6] / T**0.5,
            0.8 * p[7] * np.sqrt(2 * self.kappa(x, y)),
        )

    def source(self, t, x, y):
        return self._p[8] / self.T * np.sin(3 * x + t / self.T) * np.cos(self.unit(y))

    def boundary(self, t, x, y):
        swing = 0.3 * np.sin(3 * t / self.T + self._p[9] * self.unit(y) + x)
        return 0.3 + 0.5 * self._p[10] * x + swing * self.has_moving_boundary

    def terminal(self, x, y):
        hump = (0.5 - abs(x - 0.5)) * (1 + 0.3 * np.tanh(self._p[11] * self.unit(y)))
        return self.boundary(self.T, x, y) + hump

    def obstacle(self, t, x, y):
        height = 0.7 + 0.2 * self._p[12] * t / self.T + 0.1 * self._p[13] * np.tanh(self.unit(y))
        return height + 0.25 * self._p[10] - 6 * (x - 0.5 - 0.1 * self._p[14]) ** 2

    def problem(self):
        def driver(t, x, state, q, r, grad_q, grad_r):
            c, b, slope, sigma = self.linear_part(x[0], state[0])
            return (
                c * q
                + b * grad_q[0]
                + slope * r
                + sigma * grad_r[0]
                + self.source(t, x[0], state[0])
            )

        def obstacle(t, x, state):
            return self.obstacle(t, x[0], state[0])

        state = bspde.Diffusion(
            self.y0, lambda state: self.drift(state), lambda state: self.volatility(state)
        )
        return bspde.Problem(
            self.T,
            lambda x, state: self.terminal(x[0], state[0]),
            driver,
            state=bspde.Brownian() if self.model == "brownian" else state,
            diffusion=(lambda x, state: self.kappa(x[0], state[0]))
            if self.varies_in_x
            else (lambda state: self.kappa(0.0, state[0])),
            boundary_values=(lambda t, x, state: self.boundary(t, x[0], state[0]))
            if self.has_moving_boundary
            else (lambda x: self.boundary(0.0, x[0], 0.0)),
            obstacle=None if self.kind == "free" else obstacle,
            exercise=self.dates if self.kind == "dates" else None,
        )

    def differences(self, cells=160, steps=512):
        """x, q and r at the start, by BDF2 with Ikonen and Toivanen's splitting."""
        reach = 6 * self.T**0.5 if self.model == "brownian" else 5.0
        ys = (
            np.linspace(0, 8, cells + 1)
            if self.model == "variance"
            else np.linspace(-reach, reach, cells + 1)
        )
        xs, one = np.linspace(0, 1, cells + 1), sparse.eye_array(cells + 1)
        y, x = (a.ravel() for a in np.meshgrid(ys, xs, indexing="ij"))
        dy, dyy = (sparse.kron(d, one) for d in derivatives(ys))
        dx, dxx = (sparse.kron(one, d) for d in derivatives(xs))
        (c, b, slope, sigma), s = self.linear_part(x, y), self.volatility(y)
        kappa_x = (self.kappa(x + 1e-6, y) - self.kappa(x - 1e-6, y)) / 2e-6
        terms = [
            (self.kappa(x, y), dxx),
            (kappa_x - b, dx),
            (s**2 / 2, dyy),
            (self.drift(y) - slope * s, dy),
        ]
        terms += [(-sigma * s, dx @ dy), (-c, sparse.eye_array(len(x)))]
        inside = (x > 0) & (x < 1)
        generator = sum(sparse.diags_array(inside * factor) @ matrix for factor, matrix in terms)
        h = self.T / steps
        solvers = {
            g: splu((sparse.eye_array(len(x)) - g * h * generator).tocsc()).solve
            for g in (1, 2 / 3)
        }

        def raised(t, q):
            is_date = self.kind == "dates" and np.isclose(self.dates, t).any()
            return (
                np.maximum(q, self.obstacle(t, x, y)) if is_date or self.kind == "american" else q
            )

        q, before, push = raised(self.T, self.terminal(x, y)), None, np.zeros(len(x))
        for t in h * np.arange(steps)[::-1]:
            g, start = (1, q) if before is None else (2 / 3, (4 * q - before) / 3)
            given = np.where(
                inside, start + g * h * (push - self.source(t, x, y)), self.boundary(t, x, y)
            )
            held = solvers[g](given) - g * h * push * inside
            before, q = q, raised(t, held)
            if self.kind == "american":
                push = (q - held) / (g * h)
            elif q is not held:
                before = None
        row = np.argmin(abs(ys - self.y0))
        return xs, q.reshape(cells + 1, -1)[row], (s * (dy @ q)).reshape(cells + 1, -1)[row]
