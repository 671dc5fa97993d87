"""Takes functions to another Lagrange space, on the same mesh or on another of the domain."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..support.arrays import Array
from .materials import mean_cell_size
from .operator import with_ghosts

_REACH = 0.5  # Two meshes of a curved domain differ by less than this share of a cell.


def interpolated(V: fem.FunctionSpace, onto: fem.FunctionSpace, columns: Array) -> Array:
    """Columns of degrees of freedom, with ghosts. Collective."""
    if V is onto:
        return columns
    given, found, mesh = fem.Function(V), fem.Function(onto), onto.mesh
    cells, places = np.arange(len(onto.dofmap.list), dtype=np.int32), None
    if mesh is not V.mesh:
        places = fem.create_interpolation_data(
            onto, V, cells, padding=_REACH * mean_cell_size(V.mesh)
        )
    result = np.empty((len(found.x.array), columns.shape[1]))
    for k, column in enumerate(columns.T):
        given.x.array[:] = column
        if places is None:
            found.interpolate(given)
        else:
            found.interpolate_nonmatching(given, cells, places)
        found.x.scatter_forward()
        result[:, k] = found.x.array
    return result


def prolongation(V: fem.FunctionSpace, onto: fem.FunctionSpace) -> sparse.csr_array:
    """The matrix (owned dofs of `onto`, local dofs of V) of the interpolation on one mesh."""
    owned = onto.dofmap.index_map.size_local
    # Each row is taken from one cell that has its degree of freedom.
    _, places = np.unique(onto.dofmap.list, return_index=True)
    cells, nodes = np.divmod(places[:owned], onto.dofmap.list.shape[1])
    table = V.element.basix_element.tabulate(0, onto.element.basix_element.points)[0, :, :, 0]
    entries = (
        table[nodes].ravel(),
        V.dofmap.list[cells].ravel(),
        table.shape[1] * np.arange(owned + 1),
    )
    return sparse.csr_array(
        entries, (owned, V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)
    )


def prolonged(V: fem.FunctionSpace, onto: fem.FunctionSpace, columns: Array) -> Array:
    """As `interpolated`, for many columns on one mesh."""
    if V is onto:
        return columns
    values = prolongation(V, onto) @ columns
    return with_ghosts(onto, np.arange(len(values)), values)
