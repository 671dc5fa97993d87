"""Finds bodies that overlap, or that touch without sharing their nodes."""

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Array
from ..support.parallel import concatenate, total
from .facets import cell_facets, sum_on_facets
from .locate import images, near_cells
from .quality import facet_middles

_GAP = 1e-3  # This share of a cell exceeds the rounding of coordinates, but no intended gap.
_MOST_PROBES = 50_000  # This bounds the memory, as each rank holds all of them.


def conformity_warnings(mesh: Mesh, has_cracks: bool) -> list[str]:
    """Warnings, if another cell covers a cell or facet of the boundary. Collective."""
    facets = cell_facets(mesh)
    cells, sides = np.nonzero(sum_on_facets(mesh, facets)[facets] == 1)
    stride = 1 + mesh.comm.allreduce(len(cells)) // _MOST_PROBES
    cells, sides = cells[::stride], sides[::stride]
    middles, _ = facet_middles(mesh.basix_cell())
    places = middles[sides], np.tile(middles.mean(axis=0), (len(cells), 1))
    probes = np.stack([concatenate(mesh.comm, images(mesh, cells, at)[0]) for at in places])
    near = near_cells(mesh, probes.reshape(-1, 3), _GAP)
    held = near.points[(near.beyond < _GAP) & (near.off < _GAP)]
    counts = total(mesh.comm, np.bincount(held, minlength=probes[..., 0].size))
    on_seam, doubled = (x[count > 1] for x, count in zip(probes, np.split(counts, 2), strict=True))
    cure = "Join the bodies before meshing; in Gmsh, with BooleanFragments."
    if len(doubled):
        return [
            f"two bodies overlap near {_place(doubled)}. They are not coupled as one, and the"
            f" overlap counts twice. {cure}"
        ]
    if has_cracks or not len(on_seam):
        return []
    return [
        f"it does not conform near {_place(on_seam)}: cells touch there without sharing nodes."
        f" That seam of about {stride * len(on_seam)} facets counts as boundary. {cure}"
    ]


def _place(points: Array) -> str:
    """One of the points, whatever their order."""
    return "({:.4g}, {:.4g}, {:.4g})".format(*points[np.lexsort(points.T)[len(points) // 2]])
