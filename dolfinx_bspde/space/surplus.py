"""The hierarchical surplus: the part of a function that elements of one degree less cannot hold."""

import basix.ufl
import numpy as np
from ufl.core.expr import Expr

from ..support.arrays import Array, slices
from .tabulation import MeshQuadrature, gauss_rule

_BLOCK = 2**20  # So many numbers are held at a time.


class Surplus:
    """S u = u - I u in each owned cell, where I interpolates in the degree below.

    Its norms take a cell's map and the diffusion κ from the cell's centre. Collective.

    Args:
        centres: The rule with one point in each cell.
    """

    def __init__(self, centres: MeshQuadrature, diffusion: Expr) -> None:
        V, self._centres = centres.V, centres
        own = V.element.basix_element
        lower = basix.ufl.element("Lagrange", own.cell_type, own.degree - 1).basix_element
        down, up = (a.tabulate(0, b.points)[0, :, :, 0] for a, b in ((own, lower), (lower, own)))
        points, weights = gauss_rule(V.mesh, 2 * own.degree)
        table = own.tabulate(1, points)[..., 0] @ (np.eye(own.dim) - up @ down)
        table *= np.sqrt(weights / weights.sum())[:, None]
        # These are the unit cell's mass matrix, and its matrix for each pair of directions.
        self._mass = (table[0].T @ table[0]).ravel()
        self._stiffness = np.einsum("api,bpj->ijab", table[1:], table[1:]).reshape(own.dim**2, -1)
        kappa, inverses = centres.coefficient("diffusion", diffusion), centres.inverse_jacobians
        fluxes = np.einsum("ghc,hbc->gbc", kappa, inverses) if kappa.ndim > 1 else kappa * inverses
        metrics = np.einsum("gac,gbc->cab", inverses, fluxes)
        self._metrics = metrics.reshape(len(metrics), self._stiffness.shape[1])

    def squares(self, columns: Array) -> Array:
        """‖S u‖² and ‖κ^½ ∇S u‖² in each cell, summed over some functions: (2, cells)."""
        dofs = self._centres.cell_dofs
        result = np.empty((2, len(dofs)))
        for cells in slices(
            len(dofs), _BLOCK // (dofs.shape[1] * max(*dofs.shape[1:], *columns.shape[1:]))
        ):
            values = columns[dofs[cells]]
            values -= values[:, :1]  # A constant has no surplus, and would only add rounding.
            products = (values @ values.mT).reshape(len(values), -1)
            result[0, cells] = products @ self._mass
            result[1, cells] = np.sum(products @ self._stiffness * self._metrics[cells], axis=1)
        return result.clip(0) * self._centres.weights
