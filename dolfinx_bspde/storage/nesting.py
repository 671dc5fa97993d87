"""Stores a refined mesh with its place in the user's, for a checkpoint. All is collective."""

import numpy as np
from dolfinx.mesh import Mesh

from ..geometry.nesting import Nesting
from ..space.materials import owned_cells
from ..support.arrays import Array
from ..support.parallel import concatenate, owned
from .archive import Reader, Writer, take
from .space import read_cells, write_cells


def write_nesting(writer: Writer, group: str, nesting: Nesting) -> None:
    """Cells are named by their indices in their mesh's source, which no partition changes."""
    cells = owned_cells(nesting.fine)
    write_cells(writer, group, nesting.fine)
    writer.rows(f"{group}/indices", _indices(nesting.fine))
    writer.rows(f"{group}/parents", nesting.inherited(_indices(nesting.coarse))[cells])
    writer.rows(f"{group}/corners", nesting.corners[cells])


def read_nesting(reader: Reader, group: str, coarse: Mesh) -> Nesting:
    """The fine mesh gets its indices again. `misfit` tells whether `coarse` is the right mesh."""
    indices = concatenate(reader.comm, _indices(coarse))
    order = np.argsort(indices)
    with reader.guarded() as file:
        rows = np.argsort(file[group]["indices"][()])
        rows = rows[owned(reader.comm, len(rows))]
        parents, corners = (take(file[group][name], rows) for name in ("parents", "corners"))
    parents = order[np.searchsorted(indices, parents, sorter=order).clip(max=len(order) - 1)]
    return Nesting.of_rows(coarse, read_cells(reader, group, rows), parents, corners)


def _indices(mesh: Mesh) -> Array:
    return np.asarray(mesh.topology.original_cell_index)[owned_cells(mesh)]
