"""The finite elements of a whole mesh, as plain arrays that every rank holds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...support.arrays import Array
from ..rule import SparseRule
from .matrices import Sparsity


@dataclass(frozen=True)
class NodalTables:
    """The unknowns are the n free nodes, in an order of small bandwidth, and then the fixed ones.

    Attributes:
        stiffness: The entries of the operator's matrix.
        full: The Gauss rule. Its modes are the sparse table of all basis functions.
        nodes: The rule of the nodes themselves, with unit weights.
        values: Each cell's basis functions at its Gauss points, (cells, points, d).
        gradients: Likewise their gradients, (gdim, cells, points, d); gdim is 0 if not needed.
        local: The unknown that each of this rank's degrees of freedom is, ghosts included.
    """

    sparsity: Sparsity
    stiffness: Array
    full: SparseRule
    nodes: SparseRule
    values: Array
    gradients: Array
    local: Array

    def places(self) -> Array:
        """Six coordinates that tell each unknown from all others, on any partition of the mesh.

        The two sides of a crack share their points, but not the centres of their functions.
        """
        squares, x = self.full.modes.power(2).T, self.full.data["x"]
        moments = squares @ (self.full.weights * np.r_[np.ones((1, x.shape[1])), x]).T
        return np.c_[self.nodes.data["x"].T, moments[:, 1:] / moments[:, :1]]


def sparse_table(table: Array, cells: Array, size: int) -> sparse.csr_array:
    """The matrix (Q, size) of functions (cells, points, d) that belong to the unknowns `cells`."""
    columns = np.repeat(cells, table.shape[1], axis=0)
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    # It gets a copy, since SciPy sorts the entries in place whenever it likes.
    return sparse.csr_array((table.flatten(), columns.ravel(), starts), (len(columns), size))
