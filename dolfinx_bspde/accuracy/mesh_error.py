"""Estimates the mesh's error in each mode, from its residual in elements of one degree more."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from ..space.basis import BasisData
from ..space.petsc import LinearSolver, multiply
from ..support.arrays import Array
from ..support.parallel import total

_PROBED_MODES = 8  # the error varies smoothly with the mode's number
# The error is mostly as fine as the cells, so a few cheap iterations find it.
_SMOOTHING = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_convergence_test": "skip"}


_known: WeakKeyDictionary[BasisData, tuple[Array, Array]] = WeakKeyDictionary()

_SMOOTHING_STEPS = 40  # they recover the error to well within a factor of 2


def mode_errors(basis: BasisData) -> tuple[Array, Array]:
    """Each eigenvalue's relative error, and the L² error of each mode's shape. Collective."""
    if basis not in _known:
        _known[basis] = _measure(basis)
    return _known[basis]


def _measure(basis: BasisData) -> tuple[Array, Array]:
    operator, V, eigenvalues, modes = basis.operator, basis.V, basis.eigenvalues, basis.modes
    mesh, n = operator.mesh, len(eigenvalues)
    positive = np.flatnonzero(eigenvalues > 0)
    if not len(positive):
        return np.zeros(n), np.zeros(n)
    probed = positive[
        np.unique(np.geomspace(1, len(positive), _PROBED_MODES).round().astype(int)) - 1
    ]
    richer = operator.assemble(fem.functionspace(mesh, ("Lagrange", V.ufl_element().degree + 1)))
    coarse, fine = fem.Function(V), fem.Function(richer.V)
    shapes = np.empty((len(richer.free), len(probed)))
    for k, i in enumerate(probed):
        coarse.x.array[:] = modes[:, i]
        fine.interpolate(coarse)
        shapes[:, k] = fine.x.array[richer.free]

    def dot(first: Array, second: Array) -> Array:
        return total(mesh.comm, np.sum(first * second, axis=0))

    loads = multiply(richer.mass, shapes)
    residuals = eigenvalues[probed] * loads - multiply(richer.stiffness, shapes)
    smoothing = _SMOOTHING | {"ksp_max_it": min(_SMOOTHING_STEPS, richer.mass.size[0] // 2)}
    errors = LinearSolver(richer.stiffness, smoothing)(residuals)
    of_values = dot(errors, residuals) / eigenvalues[probed]
    of_shapes = np.sqrt(abs(dot(errors, multiply(richer.mass, errors)) - dot(errors, loads) ** 2))

    def for_all_modes(values: Array) -> Array:
        logs = np.interp(np.log1p(np.arange(n)), np.log1p(probed), np.log(abs(values) + 1e-300))
        return np.exp(logs) * (eigenvalues > 0)

    return for_all_modes(of_values), for_all_modes(of_shapes)
