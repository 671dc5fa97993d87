"""Fields at the nodes of each cell. A control jumps at the edge of its region, so they may too."""

import numpy as np
from dolfinx import fem

from ...backward.quadrature.kernel import evaluate
from ...space.materials import owned_cells
from ...space.operator import with_ghosts
from ...space.tabulation import MeshQuadrature
from ...support.arrays import Array
from ...support.parallel import collective
from .feedback import Control
from .plant import Plant


class CellNodes:
    """Evaluates onto `V`, the discontinuous Lagrange space of the basis's degree. Collective."""

    def __init__(self, plant: Plant) -> None:
        basis = plant.basis
        self.V = fem.functionspace(basis.V.mesh, ("DG", basis.V.ufl_element().degree))
        nodes = self.V.element.interpolation_points
        points = MeshQuadrature(basis.V, (nodes, np.ones(len(nodes))))
        self._rule = points.rule(plant.modes, plant.coefficients)
        self._dofs = self.V.dofmap.list[owned_cells(basis.V.mesh)].ravel()

    def of_modes(self, coefficients: Array) -> Array:
        """The degrees of freedom (m, dofs) of fields with coefficients (m, n)."""
        return with_ghosts(self.V, self._dofs, self._rule.modes @ coefficients.T).T

    def of_control(self, control: Control, t: float, y: Array) -> Array:
        """The degrees of freedom (m, dofs) of u for the fields with coefficients y (m, n)."""
        formula = control.formula
        values = evaluate(self._rule, control.call(formula, t, y))[..., 0]
        with collective(self._rule.comm):
            formula.require_finite(values, t)
        return with_ghosts(self.V, self._dofs, values).T
