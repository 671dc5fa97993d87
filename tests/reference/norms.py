"""Point values and error norms, by DOLFINx's own assembly."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from scipy.special import roots_hermitenorm

from tests.reference.problems import Reference


def at_middle(solution) -> np.ndarray:
    """q and each r at t = 0 and x = π/2."""
    r = solution.r(0.0)
    fields = [solution.q(0.0), *(r if isinstance(r, list) else [r])]
    return np.array([point_values(field, [np.pi / 2])[0] for field in fields])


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

    def product(self, first: np.ndarray, second: np.ndarray):
        """Each rank's matrix holds the integrals over its own cells."""
        return self._comm.allreduce(first @ (self._mass @ second))

    def squared(self, values: np.ndarray) -> float:
        return self.product(values, values)


def relative_errors(
    solution, reference: Reference, *, every: int = 1, states=None, degree=None, between=False
):
    """The relative errors of q and of r.

    For q: the largest root mean square L² error over the times, over the largest such norm of q.
    For r: the same with the root mean square over the times before T. `states(t)` gives states and
    weights for the mean; by default those of one Brownian motion. Fields are compared at the
    nodes, or on a coarse mesh, where that flatters them, at those of a higher `degree`.
    `between` adds the times midway between those of the partition to those for q, and takes the
    larger of the two means for r.
    """
    V = solution.basis.V
    field = dolfinx.fem.Function(
        dolfinx.fem.functionspace(V.mesh, ("Lagrange", degree)) if degree else V
    )
    norm = Norm(field.function_space)
    nodes, weights = roots_hermitenorm(7)
    states = states or (lambda t: (np.sqrt(t) * nodes, weights / weights.sum()))

    def mean_squares(computed, exact, t):
        result = np.zeros(2)
        for state, weight in zip(*states(t), strict=True):
            values = exact(t, state, norm.x)
            field.interpolate(computed(t, state))
            error = field.x.array - values
            result += weight * np.array([norm.squared(error), norm.squared(values)])
        return result

    times = solution.times
    all_times = np.union1d(times, (times[1:] + times[:-1]) / 2) if between else times
    q = np.max([mean_squares(solution.q, reference.q, t) for t in all_times[::every]], axis=0)
    groups = [times[:-1], *[all_times[1:-2:2]] * between]
    r = [np.mean([mean_squares(solution.r, reference.r, t) for t in g[::every]], 0) for g in groups]
    return np.sqrt(q[0] / q[1]), np.sqrt(max(errors for errors, _ in r) / r[0][1])
