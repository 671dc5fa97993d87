"""Makes the modes the same whatever the number of ranks."""

import numpy as np
from dolfinx import fem

from ..support.arrays import Array
from ..support.parallel import total

_ROUGHNESS = 300  # Waves of this number, over the mesh's radius, are unrelated to every mode.
_EQUAL = 1e-9  # The eigensolver takes eigenvalues this close as one, and may rotate their modes.


def signature(V: fem.FunctionSpace, modes: Array, count: int) -> Array:
    """The products (count, modes) with fixed rough functions of x: the same on any partition."""
    own = V.dofmap.index_map.size_local
    x = V.tabulate_dof_coordinates()[:own]
    size = V.dofmap.index_map.size_global
    x = x - total(V.mesh.comm, x.sum(axis=0)) / size
    x /= np.sqrt(total(V.mesh.comm, np.array([np.sum(x**2)])) / size)
    waves = np.random.default_rng(0).normal(size=(count, 4))
    rows = [np.sin(_ROUGHNESS * x @ wave[:3] + wave[3]) @ modes[:own] for wave in waves]
    return total(V.mesh.comm, np.array(rows)) / np.sqrt(size)


def orient(V: fem.FunctionSpace, values: Array, modes: Array) -> None:
    """Fix each mode's sign, and the rotation within an eigenspace, whatever the number of ranks."""
    starts = np.flatnonzero(np.diff(values) > _EQUAL * values[1:]) + 1
    spaces = np.split(np.arange(len(values)), starts)
    products = signature(V, modes, max(map(len, spaces)))
    signs = np.ones(len(values))
    for space in spaces:
        rotation, triangle = np.linalg.qr(products[: len(space), space].T)
        signs[space] = np.where(np.diag(triangle) < 0, -1.0, 1.0)
        if len(space) > 1:
            modes[:, space] = modes[:, space] @ rotation
    if len(spaces[0]) == 1:  # The ground state has one sign, and users expect the positive one.
        own = V.dofmap.index_map.size_local
        signs[0] = 1.0 if V.mesh.comm.allreduce(modes[:own, 0].sum()) >= 0 else -1.0
    modes *= signs
