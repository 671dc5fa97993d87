"""Random media, baskets, a front along a direction and reverting factors, with their answers."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import product

import dolfinx
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import dolfinx_bspde as bspde

CHECKED = 6  # The references have r(0) for so many of the strongest noises.


@dataclass(frozen=True)
class Medium:
    """κ = 0.2 exp(Σ k^-1.5 c_k(x) X_k) on the unit interval or square, for products c_k of cosines.

    On the interval X = W and f = -1. On the square X reverts, and f = -sin πx sin πy. The state
    holds the terms in a shuffled order.
    """

    noises: int
    dim: int = 1

    @cached_property
    def ranks(self):
        """The k of each entry of the state."""
        return 1 + np.random.default_rng(self.noises).permutation(self.noises)

    @cached_property
    def waves(self):
        """(noises, dim)."""
        every = sorted(product(range(self.noises + 1), repeat=self.dim), key=np.linalg.norm)
        return np.pi * np.array(every)[self.ranks]

    @property
    def rates(self):
        return np.sqrt(self.ranks) * (self.dim - 1)

    def shapes(self, x):
        """(noises, points)."""
        cosines = np.cos(self.waves[:, :, None] * x[: self.dim])
        return cosines.prod(axis=1) / self.ranks[:, None] ** 1.5

    def kappa(self, x, state):
        return 0.2 * np.exp(state[:, :, 0].T @ self.shapes(x))

    def driver(self, x):
        return -np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) if self.dim == 2 else -1 + 0 * x[0]

    @property
    def problem(self):
        state = bspde.Brownian(self.noises)
        if self.dim == 2:
            state = bspde.OrnsteinUhlenbeck(0.0, self.rates, 1.0)
        return bspde.Problem(1.0, lambda: 0.0, self.driver, state=state, diffusion=self.kappa)

    def mesh(self, comm):
        if self.dim == 2:
            return dolfinx.mesh.create_unit_square(comm, 14, 14)
        return dolfinx.mesh.create_unit_interval(comm, 64)

    def errors(self, solution):
        """The relative L² errors of q(0), and of r(0) for the strongest noises."""
        x, weights, exact = pathwise(self)
        points = np.pad(x.T, [(0, 0), (0, 3 - self.dim)])
        q, r = (solution.evaluate(field, 0.0, points=points) for field in "qr")
        found = np.r_[q, r.reshape(self.noises, -1)[np.argsort(self.ranks)[:CHECKED]]]
        gaps, sizes = (values**2 @ weights for values in (found - exact, exact))
        return np.sqrt([gaps[0] / sizes[0], gaps[1:].sum() / sizes[1:].sum()])


@cache
def pathwise(medium, pairs=2048, steps=48):
    """Gauss points, their weights, and q(0) and r(0) there: the means of solutions along paths.

    Each is a Galerkin solution in sines with BDF2 steps, and r(0) is its derivative in X(0).
    """
    dim, h = medium.dim, 1 / steps
    count, nodes = (20, 160) if dim == 1 else (7, 24)
    z, w = np.polynomial.legendre.leggauss(nodes)
    z, w, k = (z + 1) / 2, w / 2, np.pi * np.arange(1, count + 1)[:, None]
    sines, cosines = 2**0.5 * np.sin(k * z), 2**0.5 * k * np.cos(k * z)
    x, weights = np.array([*product(z, repeat=dim)]).T, reduce(np.kron, [w] * dim)
    modes = reduce(np.kron, [sines] * dim)
    slopes = [
        reduce(np.kron, [cosines if a == b else sines for b in range(dim)]) for a in range(dim)
    ]
    table = sum(g[:, None] * g for g in slopes).reshape(-1, len(weights)).T
    load, shapes = -modes @ (weights * medium.driver(x)), medium.shapes(x)
    checked = np.argsort(medium.ranks)[:CHECKED]
    states, now, before = _paths(medium, pairs, steps), 0, None
    for j in reversed(range(steps)):
        kappa = 0.2 * np.exp(states[j] @ shapes) * weights
        c, given = (1, now) if before is None else (1.5, 2 * now - before / 2)
        given = given + np.zeros((2 * pairs, 1 + CHECKED, len(modes)))
        matrices = (h * kappa @ table).reshape(-1, len(modes), len(modes)) + c * np.eye(len(modes))
        inverses = np.linalg.inv(matrices)
        q = (given[:, :1] + h * load) @ inverses
        changes = shapes[checked] * np.exp(-medium.rates[checked] * j * h)[:, None]
        for g in slopes:
            given[:, 1:] -= h * np.tensordot(kappa * (q[:, 0] @ g), changes[:, None] * g, (1, 2))
        now, before = np.concatenate([q, given[:, 1:] @ inverses], axis=1), now + 0 * given
    return x, weights, now.mean(axis=0) @ modes


def _paths(medium, pairs, steps):
    """(steps, paths, noises). The strongest principal components are quasi-random."""
    t = np.arange(1, steps) / steps
    least, gap = np.minimum.outer(t, t), abs(t[:, None] - t)
    parts = [
        np.linalg.eigh(np.exp(-a * gap) * -np.expm1(-2 * a * least) / (2 * a) if a else least)
        for a in medium.rates
    ]
    strengths = np.array([values for values, _ in parts]) / medium.ranks[:, None] ** 3
    normals = np.random.default_rng(0).normal(size=(pairs, strengths.size))
    strongest = np.argsort(-strengths.ravel())[:256]
    normals[:, strongest] = ndtri(qmc.Sobol(len(strongest), seed=1).random(pairs))
    normals = np.r_[normals, -normals].reshape(2 * pairs, *strengths.shape)
    paths = [normals[:, k] @ (axes * np.sqrt(values)).T for k, (values, axes) in enumerate(parts)]
    return np.pad(np.transpose(paths), [(1, 0), (0, 0), (0, 0)])


def cubic_in_medium(noises):
    """A problem in that conductivity with f = q³ + a source, and its q and r.

    Its solution is Σ sin(jπx) cos(j + a_j·W) exp(t - 1) / j², for three vectors a_j.
    """
    medium, j = Medium(noises), np.arange(1, 4)
    a = medium.shapes(np.array([[0.2, 0.45, 0.8]]))

    def amplitudes(t, state, phase=0.0):
        return np.exp(t - 1) * np.cos(j + phase + state[:, :, 0].T @ a) / j**2

    def q(t, x, state):
        return amplitudes(t, state) @ np.sin(np.pi * np.outer(j, x[0]))

    def r(t, x, state):
        return (amplitudes(t, state, np.pi / 2) * a[:, None]) @ np.sin(np.pi * np.outer(j, x[0]))

    def driver(t, x, state, q):
        c, k, waves = amplitudes(t, state), np.pi * j[:, None], medium.waves
        sines, kappa = np.sin(k * x[0]), medium.kappa(x, state)
        slope = state[:, :, 0].T @ (-waves * np.sin(waves * x[0]) / medium.ranks[:, None] ** 1.5)
        flow = kappa * (slope * (c @ (k * np.cos(k * x[0]))) - c @ (k**2 * sines))
        u = c @ sines
        return (c * (1 - np.sum(a**2, axis=0) / 2)) @ sines + flow + q * q * q - u * u * u

    state = bspde.Brownian(noises)
    return bspde.Problem(1.0, q, driver, state=state, diffusion=medium.kappa), q, r


@dataclass(frozen=True)
class Basket:
    """An option on the mean of stocks, from Labart and Lelong, with their confidence interval."""

    stocks: int
    correlation: float
    sign: int
    interval: tuple

    @property
    def problem(self):
        n = self.stocks
        factor = 0.2 * np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(n))

        def payoff(w):  # The rate and half the variance cancel in the stocks' growth.
            return np.maximum(
                self.sign * (100 * np.exp(np.tensordot(factor, w, 1)).mean(0) - 100), 0
            )

        return bspde.Problem(1.0, payoff, lambda q: 0.02 * q, state=bspde.Brownian(n))


BASKETS = {
    "put on 5": Basket(5, 0.1, -1, (3.2645, 3.2882)),
    "call on 8": Basket(8, 0.3, 1, (5.9543, 5.9909)),
}


def constant_mode(comm):
    return bspde.eigenbasis(dolfinx.mesh.create_unit_interval(comm, 3), 1, dirichlet=[])


def front(noises):
    """Nagumo's travelling wave, which the mean of the noises sways; and its q and r."""
    kappa, width, speed, sway = 1e-3, 0.04, 0.15, 0.03
    spreading = (kappa + sway**2 / 2) / width**2

    def q(t, x, state):
        place = x[0] - 0.5 - speed * (0.5 - t) - sway * state.sum(axis=0) / noises**0.5
        return 1 / (1 + np.exp(place / width))

    def r(t, x, state):
        u = q(t, x, state)
        each = u * (1 - u) * sway / width / noises**0.5
        return each if noises == 1 else [each] * noises

    def driver(q):
        return q * (1 - q) * (spreading * (1 - 2 * q) - speed / width)

    options = {"state": bspde.Brownian(noises), "diffusion": lambda: kappa, "boundary_values": q}
    return bspde.Problem(1.0, q, driver, **options), q, r


THREE_FACTOR_PUT = 0.08137  # ± 0.00004, by conditional Monte Carlo


def three_factors():
    """A put at the money, in x = log S, under a Markovian approximation of rough volatility."""

    def variance(state):
        return 0.04 * np.exp(0.42 * state[0] + 1.08 * state[1] + 4.8 * state[2])

    def payoff(x):
        return np.maximum(1 - np.exp(x[0]), 0)

    def driver(state, grad_q, grad_r):
        v = variance(state)
        return v / 2 * grad_q[0] + 0.7 * np.sqrt(v) * grad_r[0]

    state = bspde.OrnsteinUhlenbeck(0.0, [0.5, 20, 800], np.ones((3, 1)))
    options = {"diffusion": lambda state: variance(state) / 2, "boundary_values": payoff}
    return bspde.Problem(1.0, payoff, driver, state=state, **options)
