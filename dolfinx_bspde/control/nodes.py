"""Fields at the nodes of each cell. A control jumps at the edge of its region, so they may too."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from ..backward.kernel import Call, evaluate
from ..space.basis import BasisData
from ..space.materials import owned_cells
from ..space.tabulation import MeshQuadrature
from ..support.arrays import Array
from ..support.parallel import collective
from .feedback import Control
from .terms import Formula


class CellNodes:
    """Evaluates onto `V`, the discontinuous Lagrange space of the basis's degree. Collective."""

    def __init__(self, basis: BasisData, coefficients: Mapping[str, Any]) -> None:
        self.V = fem.functionspace(basis.V.mesh, ("DG", basis.V.ufl_element().degree))
        nodes = self.V.element.interpolation_points
        points = MeshQuadrature(basis.V, (nodes, np.ones(len(nodes))))
        self._rule = points.rule(basis.modes, coefficients)
        self._dofs = self.V.dofmap.list[owned_cells(basis.V.mesh)].ravel()

    def of_modes(self, coefficients: Array) -> Array:
        """The degrees of freedom (m, dofs) of fields with coefficients (m, n)."""
        return self._with_ghosts(self._rule.modes @ coefficients.T)

    def of_control(self, control: Control, t: float, y: Array) -> Array:
        """The degrees of freedom (m, dofs) of u for the fields with coefficients y (m, n)."""
        formula = Formula("control", [control.formula], control.formula)
        values = evaluate(self._rule, Call.of(formula, t, len(y), control.fields(t, y), {}))[..., 0]
        with collective(self._rule.comm):
            formula.require_finite(values, t)
        return self._with_ghosts(values)

    def _with_ghosts(self, values: Array) -> Array:
        vector = dolfinx.la.vector(self.V.dofmap.index_map, bs=values.shape[1])
        columns = vector.array.reshape(-1, values.shape[1])
        columns[self._dofs] = values
        vector.scatter_forward()
        return columns.T
