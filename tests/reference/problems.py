"""Problems on the disc and on (0, π) whose solutions are known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import j0, jn_zeros

import dolfinx_bspde as bspde

J01 = jn_zeros(0, 1)[0]


@dataclass(frozen=True)
class Reference:
    """A problem with its exact q(t, state, x) and r(t, state, x)."""

    problem: bspde.Problem
    q: Callable
    r: Callable


def bubble(x: np.ndarray) -> np.ndarray:
    """1 - |x|², which vanishes on the unit circle."""
    return 1 - x[0] ** 2 - x[1] ** 2


def disc_eigenvalues(count: int) -> np.ndarray:
    """The lowest Dirichlet eigenvalues of the unit disc."""
    zeros = [np.repeat(jn_zeros(m, 20), 2 if m else 1) for m in range(60)]
    return np.sort(np.concatenate(zeros))[:count] ** 2


def ground_state(x: np.ndarray) -> np.ndarray:
    """The first eigenfunction of the unit disc."""
    return j0(J01 * np.hypot(x[0], x[1]))


def girsanov(a: float = 1.0, b: float = 0.7, T: float = 0.25) -> Reference:
    """On the unit disc: one mode and f = a q + b r, which pins the signs."""

    def wave_at(t, w, x):
        return ground_state(x) * np.exp(-(J01**2 + a + 0.5) * (T - t) + 1j * (w - b * (T - t)))

    problem = bspde.Problem(T, lambda x, w: ground_state(x) * np.cos(w), lambda q, r: a * q + b * r)
    return Reference(problem, lambda *at: wave_at(*at).real, lambda *at: -wave_at(*at).imag)


def wave() -> Reference:
    """On the unit disc: nonlinear, with all modes coupled and a random driver."""

    def q(t, w, x):
        return bubble(x) ** 3 * np.cos(w + t + 2 * x[0])

    def r(t, w, x):
        return -(bubble(x) ** 3) * np.sin(w + t + 2 * x[0])

    def driver(t, x, w, q, r):
        s, phase = bubble(x), w + t + 2 * x[0]
        cos, sin, cube = np.cos(phase), np.sin(phase), s**3
        linear = (24 * s - 36 * s**2 - 4.5 * cube) * cos + (24 * s**2 * x[0] - cube) * sin
        return np.sin(q) - np.sin(cube * cos) + 0.5 * (np.sin(r) + np.sin(cube * sin)) + linear

    return Reference(bspde.Problem(1.0, lambda x, w: q(1.0, w, x), driver), q, r)


def mixing() -> bspde.Problem:
    """On the unit disc: a deterministic nonlinear driver, with no closed solution."""
    return bspde.Problem(
        0.25,
        lambda x, w: 3 * bubble(x) ** 3 * np.cos(w + 2 * x[0]),
        lambda t, x, q, r: 2 * np.sin(q) + np.sin(r) - 4 * bubble(x) ** 2 * (1 + t) * (1 + x[1]),
    )


# From a deterministic Fourier-Bessel solution of the equivalent PDE, good to about 2e-5.
MIXING_POINTS = [(0, 0), (0.5, 0), (-0.3, 0.4), (0.1, -0.7)]
MIXING_Q = [0.66633, 0.42973, 0.47830, 0.19666]
MIXING_R = [0.05934, 0.02578, 0.04753, 0.02163]


def area(state: str) -> Reference:
    """On (0, π): q_T = sin x cos(1 + ∫ W dt). The exact fields take the state (W, ∫ W dt)."""

    def wave_at(t, state, x):
        tau = 1 - t
        return np.sin(x[0]) * np.exp(-tau - tau**3 / 6 + 1j * (1 + state[1] + tau * state[0]))

    problems = {
        "diffusion": bspde.Problem(
            1.0,
            lambda x, state: np.sin(x[0]) * np.cos(1 + state[1]),
            state=bspde.Diffusion([0, 0], lambda state: [0, state[0]], lambda: [[1], [0]]),
        ),
        "path": bspde.Problem(
            1.0,
            lambda x, path: np.sin(x[0]) * np.cos(1 + np.trapezoid(path.w, path.times, axis=0)),
            state=bspde.WienerChaos(4),
        ),
    }
    return Reference(
        problems[state],
        lambda *at: wave_at(*at).real,
        lambda t, *at: (t - 1) * wave_at(t, *at).imag,
    )


def three_noises() -> Reference:
    """On (0, π): f = b·r and q_T = sin x cos(1 + k·W)."""
    k, b, T = np.array([1, 0.5, -0.7]), np.array([0.3, -0.2, 0.4]), 0.5

    def wave_at(t, w, x):
        return np.sin(x[0]) * np.exp(-(1 + k @ k / 2) * (T - t) + 1j * (1 + k @ (w - b * (T - t))))

    problem = bspde.Problem(
        T,
        lambda x, w: np.sin(x[0]) * np.cos(1 + np.tensordot(k, w, 1)),
        lambda r: np.tensordot(b, r, 1),
        state=bspde.Brownian(3),
    )
    return Reference(
        problem, lambda *at: wave_at(*at).real, lambda *at: -np.outer(k, wave_at(*at).imag)
    )


def sine_basis(comm, h: float = 0.2) -> bspde.Eigenbasis:
    """The first mode of (0, π), in which the lifted problems lie."""
    return bspde.eigenbasis(bspde.domains.interval(comm, length=np.pi, h=h), 1)
