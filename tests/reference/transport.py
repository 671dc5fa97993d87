"""Problems in which the driver amplifies errors or moves the solution, so that few modes fail."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl

import dolfinx_bspde as bspde
from tests.reference.direct import Direct, Elements, Periodic

KAPPA, TOL = 1e-3, 1e-2


def insulated(mesh, diffusion=KAPPA):
    return bspde.eigenbasis(mesh, 4, diffusion=diffusion, dirichlet=[])


def rod(cells, diffusion=KAPPA):
    return lambda comm: insulated(dolfinx.mesh.create_unit_interval(comm, cells), diffusion)


def direct_elements(mesh, degree):
    """Those of the direct method, for the insulated domain."""

    def form(u, v):
        return KAPPA * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx

    return Elements(mesh, degree, form, fixed=np.array([], np.int32))


@dataclass(frozen=True)
class Case:
    """A problem, what to solve it on, and q(0) at the points `x`."""

    problem: bspde.Problem
    space: Callable
    x: np.ndarray
    q: np.ndarray
    tol: float = TOL

    def error(self, solution):
        found = solution.evaluate("q", 0.0, self.x)[0]
        return np.linalg.norm(found - self.q) / np.linalg.norm(self.q)


def _wave(t, x):
    return np.tanh((x - 0.3 - 0.4 * (1 - t)) / 0.03)


def _step(x):
    return (1 - np.tanh((x[0] - 0.25) / 0.05)) / 2


LINE = np.linspace(0, 1, 401)
_SPREAD = 0.0032 + 4 * KAPPA
GROWTH = {
    "growing ripple": Case(
        bspde.Problem(1.0, lambda x: 1 + 3e-4 * np.cos(8 * np.pi * x[0]), lambda q: -8 * (q - 1)),
        rod(64),
        LINE,
        1 + 3e-4 * np.exp(8 - KAPPA * (8 * np.pi) ** 2) * np.cos(8 * np.pi * LINE),
    ),
    "growth against decay": Case(
        bspde.Problem(
            5.0,
            lambda x, w: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + w),
            lambda q: -2 * np.pi**2 * q,
        ),
        lambda comm: dolfinx.mesh.create_unit_square(comm, 6, 6),
        np.r_[0.5, 0.5],
        np.ones(1),
    ),
    "travelling wave": Case(
        bspde.Problem(
            1.0,
            lambda x: _wave(1.0, x[0]),
            lambda q: (1 - q * q) * (0.4 / 0.03 - 2 * 0.01 * q / 0.03**2),
        ),
        rod(24, 0.01),
        LINE,
        _wave(0.0, LINE),
    ),
    # The two fronts' values are those of the direct method on a fine mesh.
    "Allen-Cahn front": Case(
        bspde.Problem(1.0, _step, lambda q: 8 * (q * q * q - q)), rod(96), np.r_[0.4], np.r_[0.9953]
    ),
    "Fisher front": Case(
        bspde.Problem(1.0, _step, lambda q: 8 * (q * q - q)), rod(96), np.r_[0.4], np.r_[0.9272]
    ),
    "drifting pulse": Case(
        bspde.Problem(
            1.0,
            lambda x, w: (1 + w) * np.exp(-((x[0] - 0.25) ** 2) / 0.0032),
            lambda grad_q: 0.45 * grad_q[0],
        ),
        rod(24),
        LINE,
        np.sqrt(0.0032 / _SPREAD) * np.exp(-((LINE - 0.7) ** 2) / _SPREAD),
    ),
    "parabola": Case(
        bspde.Problem(1.0, lambda x, w: x[0] * (1 - x[0]) * (1 + w), lambda w: -2 * (1 + w)),
        lambda comm: bspde.eigenbasis(dolfinx.mesh.create_unit_interval(comm, 4), 7),
        LINE,
        LINE * (1 - LINE),
        1e-3,
    ),
}


def _front(x, w):
    return (1 - np.tanh((np.hypot(x[0], x[1]) - 0.25) / 0.08)) / 2 * (0.8 + 0.2 * np.sin(w))


def _pulse(x, w):
    return (1 + np.sin(w)) * np.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.5) ** 2) / 0.008)


# (T, terminal, driver) on the insulated `square`.
TRANSPORT = {
    "Allen-Cahn": (1.0, _front, lambda q: 8 * (q * q * q - q)),
    "Fisher": (1.0, _front, lambda q: 8 * (q * q - q)),
    "pulse": (1.0, _pulse, lambda grad_q: 0.45 * grad_q[0]),
}


def square(comm):
    return dolfinx.mesh.create_unit_square(comm, 32, 32)


def converged(mesh, name):
    """The direct method's solution in elements of degree 3, which is good to about 5e-4."""
    return Direct(
        direct_elements(mesh, 3), Periodic(3 if name == "pulse" else 17), *TRANSPORT[name], 256
    )
