"""Corners, a checkerboard and narrow sources, on coarse meshes.

In each, q_T = 0 and f = -g(x) cos w, and T is long. So q(0) solves (A + 1/2) u = g. The references
for u use NumPy and SciPy alone.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from pathlib import Path

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import legendre
from scipy import sparse, special
from scipy.integrate import cumulative_simpson
from scipy.sparse.linalg import splu

import dolfinx_bspde as bspde

ANGLE, CONTRAST = 5.0, 10.0  # of the sector, and of the checkerboard's two diffusions
CENTRE, WIDTH = np.array([0.31, 0.17]), 0.01  # of the narrow sources
L_SHAPE = """Rectangle(1) = {-1, -1, 0, 2, 2}; Rectangle(2) = {0, 0, 0, 1, 1};
BooleanDifference { Surface{1}; Delete; } { Surface{2}; Delete; }"""
FICHERA = """Box(1) = {-1, -1, -1, 2, 2, 2}; Box(2) = {0, 0, 0, 1, 1, 1};
BooleanDifference { Volume{1}; Delete; } { Volume{2}; Delete; }"""
SECTOR = f"""Point(1) = {{0, 0, 0}}; Circle(1) = {{0, 0, 0, 1, 0, {ANGLE}}};
Line(2) = {{3, 1}}; Line(3) = {{1, 2}}; Curve Loop(1) = {{1, 2, 3}}; Plane Surface(1) = {{1}};
Mesh.ElementOrder = 3;"""
CHECKERBOARD = """Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {-1, -1, 0, 1, 1};
Rectangle(3) = {-1, 0, 0, 1, 1}; Rectangle(4) = {0, -1, 0, 1, 1}; Coherence;
Physical Surface("black") = {1, 2}; Physical Surface("white") = {3, 4};"""


def meshed(comm, shape, h):
    size = f"Mesh.MeshSizeMax = {h}; Mesh.MeshSizeFromPoints = 0;"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shape.geo"
        path.write_text(f'SetFactory("OpenCASCADE");\n{shape}\n{size}\n')
        return bspde.read_mesh(path, comm)


class GradedAxis:
    """Integrated Legendre polynomials on (-1, 1), in cells that shrink geometrically toward 0."""

    def __init__(self, layers, degree):
        half = np.r_[0.2 ** np.arange(layers, 0, -1), 0.5, 0.85, 1]
        self.ends, self.degree = np.r_[-half[::-1], 0, half], degree
        inner = [legendre.legint(row, lbnd=-1) for row in np.eye(degree)[1:]]
        hats = np.pad([[0.5, -0.5], [0.5, 0.5]], [(0, 0), (0, degree - 1)])
        self._shapes = np.array([hats[0], *inner, hats[1]]).T
        z, weights = legendre.leggauss(degree + 2)
        widths = np.diff(self.ends)[:, None]
        self.x = (self.ends[:-1, None] + widths * (z + 1) / 2).ravel()
        self.weights = (widths * weights / 2).ravel()

    def local(self, x, order=0):
        """The indices and values (points, degree + 1) of the functions that do not vanish."""
        cells = np.searchsorted(self.ends[1:-1], x)
        widths = np.diff(self.ends)[cells]
        z = 2 * (x - self.ends[cells]) / widths - 1
        values = legendre.legval(z, legendre.legder(self._shapes, order)) * (2 / widths) ** order
        return self.degree * cells[:, None] + np.arange(self.degree + 1), values.T

    def table(self, order):
        columns, values = self.local(self.x, order)
        starts = np.arange(0, values.size + 1, self.degree + 1)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts))

    def matrix(self, sign, order):
        """The mass or the stiffness on one side of 0."""
        table = self.table(order)
        return (table.T * (self.weights * (sign * self.x > 0))) @ table


@cache
def on_orthants(dim, layers, degree, black, slope):
    """u on (-1, 1)^dim for g = 1 + slope Σ x, by tensor products of graded elements.

    The diffusion is `black` where the coordinates' product is positive, and else 1. With None, it
    is 1, and the positive orthant is cut out.
    """
    axis = GradedAxis(layers, degree)
    matrix = 0
    for signs in product((-1, 1), repeat=dim):
        kappa = black if black and np.prod(signs) > 0 else 1
        for derived in range(-1, dim):
            factors = [axis.matrix(sign, int(k == derived)) for k, sign in enumerate(signs)]
            matrix += (0.5 if derived < 0 else kappa) * reduce(sparse.kron, factors).tocsr()
    one, linear = (axis.table(0).T @ (axis.weights * axis.x**n) for n in (0, 1))
    load = sum(
        (1 if k < 0 else slope) * reduce(np.kron, [linear if i == k else one for i in range(dim)])
        for k in range(-1, dim)
    )
    index = np.indices([size := len(one)] * dim).reshape(dim, -1)
    free = ((index > 0) & (index < size - 1)).all(axis=0)
    free &= bool(black) | (index < size // 2).any(axis=0)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    u = np.zeros(len(load))
    u[free] = splu(matrix[free][:, free].tocsc(), "MMD_AT_PLUS_A", **options).solve(load[free])

    def values(x):
        parts, result = [axis.local(x[k]) for k in range(dim)], 0
        for picks in product(range(degree + 1), repeat=dim):
            places, factors = zip(
                *[(i[:, k], v[:, k]) for (i, v), k in zip(parts, picks, strict=True)], strict=True
            )
            result += u.reshape([size] * dim)[places] * np.prod(factors, axis=0)
        return result

    return values


def in_sector(x):
    """u for g = 1, as a sine series in the angle. Each term is a power series in the radius."""
    radius, angle, u = np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]) % (2 * np.pi), 0
    for k in range(1, 1500, 2):
        nu, m = k * np.pi / ANGLE, np.arange(1, 9)
        series = np.r_[0, -2 * np.cumprod(-0.5 / (nu**2 - 4 * m**2))]
        bessel = np.r_[1, np.cumprod(1 / (8 * m * (nu + m)))]
        particular, free = (
            np.polynomial.polynomial.polyval(radius**2, c) for c in (series, bessel)
        )
        radial = particular - series.sum() / bessel.sum() * radius**nu * free
        u += 4 / (k * np.pi) * np.sin(nu * angle) * radial
    return u


def bell(distance):
    return np.exp(-((distance / WIDTH) ** 2)) / (np.pi * WIDTH**2)


def spot(distance):
    return (distance <= WIDTH) / (np.pi * WIDTH**2)


def in_disc(profile, reach, background):
    """u for g = background + profile(|x - CENTRE|), from Green's function of the unit disc."""
    k, s = 0.5**0.5, np.linspace(1e-12, reach, 4001)
    inner, outer = (
        cumulative_simpson(profile(s) * s * bessel(k * s), x=s, initial=0)
        for bessel in (special.i0, special.k0)
    )

    def values(x):
        z, c = x[0] + 1j * x[1], complex(*CENTRE)
        d = abs(z - c)
        u = special.k0(k * d) * np.interp(d, s, inner)
        u += special.i0(k * d) * (outer[-1] - np.interp(d, s, outer))
        for n in range(16):
            size = (1 + (n > 0)) * special.kv(n, k) / special.iv(n, k) * special.iv(n, k * abs(c))
            u -= inner[-1] * size * special.iv(n, k * abs(z)) * np.cos(n * np.angle(z / c))
        return u + 2 * background * (1 - special.i0(k * abs(z)) / special.i0(k))

    return values


@dataclass(frozen=True)
class Case:
    """`mesh(comm)` is a coarse one, and `steady()` gives u as a function of x."""

    mesh: Callable
    driver: Callable
    steady: Callable
    tol: float
    T: float = 2.0
    materials: dict | None = None

    def start(self, comm):
        """The bare mesh, or a basis if there are materials."""
        return self.basis(comm) if self.materials else self.mesh(comm)

    def basis(self, comm, degree=None):
        return bspde.eigenbasis(self.mesh(comm), 2, degree, diffusion=self.materials)

    @property
    def problem(self):
        return bspde.Problem(self.T, lambda: 0.0, self.driver)

    def error(self, solution):
        """The relative L² error of q(0). Collective."""
        mesh, q = solution.basis.V.mesh, solution.q(0.0)
        points, weights = basix.make_quadrature(mesh.basix_cell(), 12 - mesh.topology.dim)
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        fields = [q, abs(ufl.JacobianDeterminant(mesh)), *ufl.SpatialCoordinate(mesh)]
        values = fem.Expression(ufl.as_vector(fields), points).eval(mesh, cells)
        found, volumes, *x = values.reshape(-1, len(fields)).T
        exact, weights = self.steady()(np.array(x)), volumes * np.tile(weights, len(cells))
        squares = mesh.comm.allreduce(np.array([(found - exact) ** 2, exact**2]) @ weights)
        return float(np.sqrt(squares[0] / squares[1]))


def _uniform(w):
    return -np.cos(w)


def _narrow(profile, reach, background):
    def driver(x, w):
        return -np.cos(w) * (background + profile(np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1])))

    def disc(comm):
        return bspde.domains.disk(comm, h=0.3)

    return Case(disc, driver, lambda: in_disc(profile, reach, background), 1e-3, 3.0)


SINGULAR = {
    "L-shape": Case(
        lambda comm: meshed(comm, L_SHAPE, 0.5),
        _uniform,
        lambda: on_orthants(2, 9, 6, None, 0),
        1e-4,
    ),
    "sector": Case(lambda comm: meshed(comm, SECTOR, 0.5), _uniform, lambda: in_sector, 1e-4),
    "checkerboard": Case(
        lambda comm: meshed(comm, CHECKERBOARD, 0.5),
        lambda x, w: -np.cos(w) * (1 + x[0] + x[1]),
        lambda: on_orthants(2, 13, 6, CONTRAST, 1),
        1e-4,
        materials={"black": CONTRAST, "white": 1.0},
    ),
    "Fichera corner": Case(
        lambda comm: meshed(comm, FICHERA, 0.5),
        _uniform,
        lambda: on_orthants(3, 3, 3, None, 0),
        3e-3,
    ),
    "narrow bell": _narrow(bell, 7 * WIDTH, 1.0),
    "narrow spot": _narrow(spot, WIDTH, 0.0),
}
