"""Finds bodies that overlap, or that touch without sharing their nodes."""

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Array
from ..support.parallel import concatenate, total
from .facets import cell_facets, sum_on_facets
from .locate import images, near_cells
from .quality import facet_middles

_STEP = 1e-3  # of a cell: more than the rounding of coordinates, and less than any intended gap
_MOST_PROBES = 100_000  # bounds the memory of a rank, as each holds them all


def modelling_slips(mesh: Mesh, has_cracks: bool) -> list[str]:
    """Warnings, if a step out of the boundary ends inside a cell. Collective."""
    facets = cell_facets(mesh)
    cells, sides = np.nonzero(sum_on_facets(mesh, facets)[facets] == 1)
    stride = 1 + mesh.comm.allreduce(len(cells)) // _MOST_PROBES
    cells, sides = cells[::stride], sides[::stride]
    middles, outward = facet_middles(mesh.basix_cell())
    probes = images(mesh, cells, (middles + _STEP * outward)[sides])[0]
    centres = images(mesh, cells, np.tile(middles.mean(axis=0), (len(cells), 1)))[0]
    probes, centres = concatenate(mesh.comm, probes), concatenate(mesh.comm, centres)
    is_covered = _covering_cells(mesh, probes) > 0
    if not is_covered.any():
        return []
    probes, centres = probes[is_covered], centres[is_covered]
    is_doubled = _covering_cells(mesh, centres) > 1
    cure = "Join the bodies before meshing; in Gmsh, with BooleanFragments."
    if is_doubled.any():
        return [
            f"two bodies overlap near {_place(centres[is_doubled])}. They are not coupled, and"
            f" the overlap counts twice. {cure}"
        ]
    return [
        f"it does not conform near {_place(probes)}: cells touch there without sharing nodes. That"
        f" seam of about {stride * len(probes)} facets counts as boundary. {cure}"
    ] * (not has_cracks)


def _place(points: Array) -> str:
    """One of the points, whatever their order."""
    return "({:.4g}, {:.4g}, {:.4g})".format(*points[np.lexsort(points.T)[len(points) // 2]])


def _covering_cells(mesh: Mesh, points: Array) -> Array:
    """How many cells hold each point. Collective."""
    near = near_cells(mesh, points, _STEP)
    # The margins take in a point on the facet between two cells, but not a cell's own probe.
    is_held = (near.beyond < 1e-9) & (near.off < _STEP / 10)
    return total(mesh.comm, np.bincount(near.points[is_held], minlength=len(points)))
