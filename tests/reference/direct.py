"""The direct method: all finite-element unknowns, at a grid of states. It runs on one rank.

When its data depend on a Markov state, a BSPDE is a PDE in time, space and that state. This solves
it by collocation in the state. It shares no code with the package, but has the same sparse solver.
"""

import inspect
from functools import cache, reduce

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

_BLOCK = 2**15  # values at a time, which stay in the cache


class Periodic:
    """Equally spaced values of each of some Brownian motions, for data with the period 2π."""

    def __init__(self, count, dim=1):
        axis, self._waves = 2 * np.pi * np.arange(count) / count, np.fft.fftfreq(count, 1 / count)
        self._axis, self._dim = axis, dim
        self.states = np.reshape(np.meshgrid(*[axis] * dim, indexing="ij"), (dim, -1))
        first, second = (self._reading(axis, order) for order in (1, 2))
        self.generator = sum(self._along(k, second) for k in range(dim)) / 2
        self.slopes = [self._along(k, first) for k in range(dim)]

    def row(self, state):
        """What takes values at the grid to the value at a state."""
        return reduce(np.kron, [self._reading(np.r_[w], 0)[0] for w in np.ravel(state)])

    def _reading(self, places, order):
        phases = 1j * self._waves * (places[:, None, None] - self._axis[:, None])
        return np.mean((1j * self._waves) ** order * np.exp(phases), axis=2).real

    def _along(self, k, matrix):
        return reduce(
            np.kron, [matrix if i == k else np.eye(len(matrix)) for i in range(self._dim)]
        )


class Chebyshev:
    """Chebyshev's points for a diffusion of one entry. Its drift must point inward at both ends."""

    def __init__(self, count, low, high, drift, volatility):
        y = (low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, count))
        self.states, self.row = y[None], BarycentricInterpolator(y, np.eye(count))
        first = self.row.derivative(y)
        self.slopes = [np.c_[volatility(y) + 0 * y] * first]
        bends = np.c_[volatility(y) ** 2 / 2 + 0 * y] * (first @ first)
        bends[[0, -1]] = 0
        self.generator = np.c_[drift(y)] * first + bends


class Elements:
    """The matrices of a bilinear form, and the maps to and from the Gauss points.

    `fixed` are the facets where q = 0, by default the whole boundary.
    """

    def __init__(self, mesh, degree=2, form=None, fixed=None):
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree))
        dim, u, v = mesh.topology.dim, ufl.TrialFunction(V), ufl.TestFunction(V)
        mesh.topology.create_connectivity(dim - 1, dim)
        fixed = dolfinx.mesh.exterior_facet_indices(mesh.topology) if fixed is None else fixed
        self.size = V.dofmap.index_map.size_local
        self.free = np.setdiff1d(range(self.size), fem.locate_dofs_topological(V, dim - 1, fixed))
        stiffness = form(u, v) if form else ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.K, self.M = (
            fem.assemble_matrix(fem.form(a)).to_scipy()[self.free][:, self.free].tocsr()
            for a in (stiffness, u * v * ufl.dx)
        )
        self._points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * degree)
        x = self._at_points(ufl.SpatialCoordinate(mesh)).reshape(-1, mesh.geometry.dim)
        self.x = np.pad(x.T, ((0, 3 - x.shape[1]), (0, 0)))
        volumes = self._at_points(abs(ufl.JacobianDeterminant(mesh))).reshape(-1, len(weights))
        self._values = self._table(u)
        self._tests = (self._values.T * (volumes * weights).ravel()).tocsr()
        self._gradients = cache(lambda: [self._table(u.dx(k)) for k in range(dim)])

    def solver(self, c):
        """Solves with M + c K for many columns at once, by MUMPS."""
        matrix = (self.M + c * self.K).tocsr()
        arrays = matrix.indptr, matrix.indices, matrix.data
        A = PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
        A.setOption(PETSc.Mat.Option.SPD, True)
        pc = PETSc.PC().create(PETSc.COMM_SELF)
        pc.setOperators(A)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        if self.V.mesh.topology.dim < 3 and len(self.free) < 200_000:
            pc.getFactorMatrix().setMumpsIcntl(7, 0)
        pc.setUp()

        def solve(loads):
            loads = np.asfortranarray(loads)
            given = PETSc.Mat().createDense(loads.shape, array=loads, comm=PETSc.COMM_SELF)
            found = given.duplicate()
            pc.matApply(given, found)
            return np.array(found.getDenseArray(), order="C")

        return solve

    def load(self, function, grid, t=None, q=None):
        """The load vectors (free, states) of a callable that names its arguments."""
        names, states = inspect.signature(function).parameters, grid.states[:, :, None]
        fields = {}
        if "q" in names or "r" in names:
            fields["q"] = (self._values @ q).T
        if "grad_q" in names:
            fields["grad_q"] = np.stack([(table @ q).T for table in self._gradients()])
        values = np.empty((self.x.shape[1], states.shape[1]))
        for start in range(0, len(values), size := max(_BLOCK // states.shape[1], 256)):
            part = slice(start, start + size)
            known = {name: np.ascontiguousarray(field[..., part]) for name, field in fields.items()}
            known |= {"t": t, "x": self.x[:, part], "state": states, "w": _single(states)}
            if "r" in names:
                known["r"] = _single(np.array([slope @ known["q"] for slope in grid.slopes]))
            values[part].T[:] = function(**{name: known[name] for name in names})
        return self._tests @ values

    def _at_points(self, expression):
        mesh = self.V.mesh
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        return fem.Expression(expression, self._points, comm=mesh.comm).eval(mesh, cells)

    def _table(self, expression):
        columns = np.repeat(self.V.dofmap.list, len(self._points), axis=0)
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        entries = self._at_points(expression).ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(columns), self.size))[:, self.free]


def _single(array):
    return array[0] if len(array) == 1 else array


class Direct:
    """The solution at multiples of T / 16, by a two-stage implicit-explicit Runge-Kutta scheme.

    The state's flow is an integrating factor. The first of `steps` (a multiple of 16) is cut into
    halves `halvings` times; each length needs its own factorisation.
    """

    def __init__(self, elements, grid, T, terminal, driver, steps=32, halvings=0):
        self.elements, self.grid, self.T = elements, grid, T
        solver = cache(elements.solver)
        flow = cache(lambda h: expm(h * grid.generator).T)
        g, loads = 1 - 0.5**0.5, elements.load(terminal, grid)
        d = 1 - 1 / (2 * g)
        q = solver(0.0)(loads) if loads.any() else loads
        lengths = np.r_[0.5**halvings, 0.5 ** np.arange(halvings, 0, -1), np.ones(steps - 1)]
        self._values, left = {16: q}, float(steps)
        for length in lengths:
            t, h = T * left / steps, T * length / steps
            now, mass = elements.load(driver, grid, t, q), elements.M @ q
            given = (mass - g * h * now) @ flow(g * h)
            stage = solver(g * h)(given)
            stiff = (given - elements.M @ stage) / (g * h)
            rest = (1 - d) * elements.load(driver, grid, t - g * h, stage) + (1 - g) * stiff
            q = solver(g * h)((mass - d * h * now) @ flow(h) - h * rest @ flow((1 - g) * h))
            if (16 * (left := left - length) / steps).is_integer():
                self._values[round(16 * left / steps)] = q

    def fields(self, sixteenth, state):
        """q and each r at a state, (1 + noises, free)."""
        row = np.ravel(self.grid.row(state))
        rows = np.array([row, *(row @ slope for slope in self.grid.slopes)])
        return rows @ self._values[sixteenth].T

    def read(self, solution):
        """The like of `fields` for a solution of the package, on this mesh in any degree."""
        target = fem.Function(self.elements.V)

        def fields(sixteenth, state):
            t, values = self.T * sixteenth / 16, []
            r = solution.r(t, state)
            for field in [solution.q(t, state), *(r if isinstance(r, list) else [r])]:
                target.interpolate(field)
                values.append(target.x.array[self.elements.free])
            return np.array(values)

        return fields

    def errors(self, fields, states=None):
        """The relative errors of q, r, q(0) and r(0) in other `fields`, up to 15T/16.

        `states(t)` has equally likely states; by default those of Brownian motions.
        """
        dim = len(self.grid.states)
        signs = np.array([np.ones(dim), -np.ones(dim), *[(-1) ** np.arange(dim)] * (dim > 1)])
        states = states or (lambda t: np.sqrt(t) * signs)

        def squares(values):
            each = np.einsum("ki,ik->k", values, self.elements.M @ values.T)
            return each[0], each[1:].sum()

        def at(sixteenth):
            pairs = [
                (fields(sixteenth, s), self.fields(sixteenth, s))
                for s in states(self.T * sixteenth / 16)
            ]
            return np.mean([[squares(a - b), squares(b)] for a, b in pairs], axis=0)

        table = np.array([at(k) for k in (0, 3, 6, 9, 12, 15)])  # (times, error or size, q or r)
        gaps, sizes = np.c_[table[..., 0].max(axis=0), table[..., 1].mean(axis=0), table[0]]
        return np.sqrt(gaps / sizes)
