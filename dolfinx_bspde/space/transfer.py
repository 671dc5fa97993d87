"""Takes functions to another Lagrange space, on the same mesh or on another of the domain."""

import numpy as np
from dolfinx import fem

from ..support.arrays import Array
from .materials import mean_cell_size

_REACH = 0.5  # of a cell: two meshes of a curved domain differ by less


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
