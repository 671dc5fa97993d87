"""Problems with known answers, and the error norms. The demos, tests and benchmarks share them."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from scipy.special import j0, jn_zeros, roots_hermitenorm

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


def point_values(function: dolfinx.fem.Function, points) -> np.ndarray:
    """A function's values at points inside the mesh, on every rank."""
    mesh = function.function_space.mesh
    x = np.array([np.pad(np.atleast_1d(p), (0, 3 - np.size(p))) for p in points], dtype=float)
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10)
    near = dolfinx.geometry.compute_collisions_points(tree, x)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, x)
    values = np.full(len(x), -np.inf)
    for k in range(len(x)):
        if len(cells.links(k)):
            values[k] = function.eval(x[k], cells.links(k)[0]).item()
    mesh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return values


class Norm:
    """The L² norm over a mesh, by DOLFINx's own assembly, for values at the nodes of V."""

    def __init__(self, V: dolfinx.fem.FunctionSpace) -> None:
        self.x = V.tabulate_dof_coordinates().T
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        mass = dolfinx.fem.assemble_matrix(dolfinx.fem.form(u * v * ufl.dx))
        self._mass = mass.to_scipy(ghosted=True)[:, : self.x.shape[1]]
        self._comm = V.mesh.comm

    def squared(self, values: np.ndarray) -> float:
        """Each rank's matrix holds the integrals over its own cells."""
        return self._comm.allreduce(values @ (self._mass @ values))


def relative_errors(solution, reference: Reference, *, every: int = 1, states=None):
    """The relative errors of q and of r.

    For q: the largest root mean square L² error over the times, over the largest such norm of q.
    For r: the same with the root mean square over the times before T. `states(t)` gives states and
    weights for the mean; by default those of one Brownian motion.
    """
    norm = Norm(solution.basis.V)
    nodes, weights = roots_hermitenorm(7)
    states = states or (lambda t: (np.sqrt(t) * nodes, weights / weights.sum()))

    def mean_squares(computed, exact, t):
        result = np.zeros(2)
        for state, weight in zip(*states(t), strict=True):
            values = exact(t, state, norm.x)
            error = computed(t, state).x.array - values
            result += weight * np.array([norm.squared(error), norm.squared(values)])
        return result

    times = solution.times
    q = np.max([mean_squares(solution.q, reference.q, t) for t in times[::every]], axis=0)
    r = np.mean([mean_squares(solution.r, reference.r, t) for t in times[:-1:every]], axis=0)
    return np.sqrt(q[0] / q[1]), np.sqrt(r[0] / r[1])
