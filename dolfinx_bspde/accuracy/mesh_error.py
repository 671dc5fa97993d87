"""Estimates the mesh's error in some fields, from their residual in elements of one degree more.

A field u stands for the exact solution of A ũ = A_h u, where A_h is the operator on the mesh.
"""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..space.operator import Matrices, Operator
from ..space.resolvent import mass_solve
from ..support.arrays import Array
from ..support.parallel import total

# The error is mostly as fine as the cells, so a few cheap iterations find it. They end once one
# adds less than this share to its energy.
_SETTLED, _MOST_ITERATIONS = 0.06, 40


def mesh_errors(
    operator: Operator, matrices: Matrices, fields: Array, T: float
) -> tuple[Array, Array]:
    """The energy and the L² norm of the error in each field (dofs, count). Collective."""
    richer = _RicherSpace(operator, matrices.V, fields.shape[1])
    sources = richer.raised(matrices.extend(mass_solve(matrices, matrices.action(fields))))
    residual = richer.action(-richer.raised(fields), sources)
    # No error builds up for longer than T, not even where the operator is singular.
    error = _iterate(lambda u: richer.action(u, u / T), richer.diagonal, residual, richer.dot)
    return abs(richer.dot(error, residual)), np.sqrt(
        abs(richer.dot(error, richer.action(0.0, error)))
    )


class _RicherSpace:
    """Several fields of one degree more, as columns (local dofs, count). No matrix is formed."""

    def __init__(self, operator: Operator, V: fem.FunctionSpace, count: int) -> None:
        mesh, degree = V.mesh, V.ufl_element().degree + 1
        self._comm, self._lower, self._count = mesh.comm, V, count
        dx = ufl.dx(degree=2 * degree - mesh.ufl_cell().is_simplex)
        scalar, self._V = (
            fem.functionspace(mesh, ("Lagrange", degree, s)) for s in (None, (count,))
        )
        self._u, self._g, v = (
            fem.Function(self._V),
            fem.Function(self._V),
            ufl.TestFunction(self._V),
        )
        stiffness = sum(operator.form(self._u[k], v[k], dx) for k in range(count))
        self._form = fem.form(stiffness + ufl.dot(self._g, v) * dx)
        self._fixed, self._own = operator.fixed_dofs(self._V), self._V.dofmap.index_map.size_local

        form = operator.form(ufl.TrialFunction(scalar), ufl.TestFunction(scalar), dx)
        diagonal = _assembled(fem.form(form, form_compiler_options={"part": "diagonal"}))
        self.diagonal = self._renumbered(diagonal[:, None], scalar, self._V)

    def raised(self, columns: Array) -> Array:
        """Columns on the basis's own space, as fields here."""
        V = self._lower
        lower = fem.Function(
            fem.functionspace(V.mesh, ("Lagrange", V.ufl_element().degree, (self._count,)))
        )
        lower.x.array[:] = self._renumbered(columns, V, lower.function_space).ravel()
        self._u.interpolate(lower)
        self._u.x.scatter_forward()
        return self._u.x.array.reshape(-1, self._count).copy()

    def action(self, u: Array | float, g: Array | float) -> Array:
        """The loads of A u + g, which are 0 on the Dirichlet boundary."""
        for function, values in ((self._u, u), (self._g, g)):
            function.x.array.reshape(-1, self._count)[:] = values
        loads = _assembled(self._form).reshape(-1, self._count)
        loads[self._fixed] = 0.0
        return loads

    def dot(self, first: Array, second: Array) -> Array:
        """The product of each pair of columns."""
        return total(self._comm, np.einsum("ik,ik->k", first[: self._own], second[: self._own]))

    @staticmethod
    def _renumbered(columns: Array, source: fem.FunctionSpace, target: fem.FunctionSpace) -> Array:
        result = np.ones_like(columns)
        result[target.dofmap.list] = columns[source.dofmap.list]
        return result


def _assembled(form: fem.Form) -> Array:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def _iterate(
    action: Callable[[Array], Array],
    diagonal: Array,
    residual: Array,
    dot: Callable[[Array, Array], Array],
) -> Array:
    """Conjugate gradients with Jacobi's preconditioner, for all columns at once."""
    error, direction = np.zeros_like(residual), residual / diagonal
    product, energy = dot(direction, residual), np.zeros(residual.shape[1])
    for _ in range(_MOST_ITERATIONS):
        image = action(direction)
        step = product / (dot(direction, image) + 1e-300)
        error, residual, energy = (
            error + step * direction,
            residual - step * image,
            energy + step * product,
        )
        if (step * product <= _SETTLED * energy).all():
            break
        previous, product = product, dot(residual / diagonal, residual)
        direction = residual / diagonal + product / (previous + 1e-300) * direction
    return error
