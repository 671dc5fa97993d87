"""Finds bodies that overlap, or that touch without sharing their nodes."""

from collections.abc import Iterator

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ..support.arrays import Array, slices
from ..support.parallel import concatenate, total
from .facets import cell_facets, sum_on_facets
from .quality import facet_middles

_STEP = 1e-3  # of a cell: more than the rounding of coordinates, and less than any intended gap
_MOST_PROBES = 100_000  # bounds the memory of a rank, as each holds them all
_NEWTON_STEPS = 4  # from the centre of a valid cell, these come far closer than _STEP


def modelling_slips(mesh: Mesh, has_cracks: bool) -> list[str]:
    """Warnings, if a step out of the boundary ends inside a cell. Collective."""
    facets = cell_facets(mesh)
    cells, sides = np.nonzero(sum_on_facets(mesh, facets)[facets] == 1)
    stride = 1 + mesh.comm.allreduce(len(cells)) // _MOST_PROBES
    cells, sides = cells[::stride], sides[::stride]
    middles, outward = facet_middles(mesh.basix_cell())
    probes = _images(mesh, cells, (middles + _STEP * outward)[sides])[0]
    centres = _images(mesh, cells, np.tile(middles.mean(axis=0), (len(cells), 1)))[0]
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


def _images(mesh: Mesh, cells: Array, places: Array) -> tuple[Array, Array]:
    """x (cells, 3) and the Jacobian (cells, 3, tdim) at one place of each cell."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, np.ascontiguousarray(places))[..., 0]
    values = np.einsum("dcn,cng->cgd", table, mesh.geometry.x[mesh.geometry.dofmaps[0][cells]])
    return values[..., 0], values[..., 1:]


def _covering_cells(mesh: Mesh, points: Array) -> Array:
    """How many cells hold each point. Collective."""
    counts = np.zeros(len(points), dtype=np.int64)
    middles, outward = facet_middles(mesh.basix_cell())
    for cells, near in _candidates(mesh, points) if len(points) else ():
        places = np.tile(middles.mean(axis=0), (len(cells), 1))
        for _ in range(_NEWTON_STEPS):
            x, jacobians = _images(mesh, cells, places)
            metric = jacobians.mT @ jacobians
            metric += 1e-14 * metric.max(axis=(1, 2), keepdims=True) * np.eye(metric.shape[1])
            loads = jacobians.mT @ (points[near] - x)[..., None]
            places = (places + np.linalg.solve(metric, loads)[..., 0]).clip(-0.5, 1.5)
        x, jacobians = _images(mesh, cells, places)
        width = np.linalg.norm(jacobians, axis=1).min(axis=1)
        # The margins take in a point on the facet between two cells, but not a cell's own probe.
        is_reached = np.linalg.norm(points[near] - x, axis=1) < _STEP / 10 * width
        is_inside = (((places[:, None] - middles) * outward).sum(axis=2) < 1e-9).all(axis=1)
        counts += np.bincount(near[is_reached & is_inside], minlength=len(points))
    return total(mesh.comm, counts)


def _candidates(mesh: Mesh, points: Array) -> Iterator[tuple[Array, Array]]:
    """Owned cells, paired with the points in their bounding boxes."""
    tree, count = KDTree(points), mesh.topology.index_map(mesh.topology.dim).size_local
    bulge = 0.2 if mesh.geometry.cmaps[0].degree > 1 else _STEP
    for run in slices(count, 20_000):
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][run].T]
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        centres, halves = (low + high) / 2, (0.5 + bulge) * (high - low)
        radii = halves.max(axis=1)
        distances = tree.query(centres, p=np.inf, distance_upper_bound=radii.max())[0]
        if not len(close := np.flatnonzero(distances <= radii)):
            continue
        lists = tree.query_ball_point(centres[close], radii[close], p=np.inf)
        cells = np.repeat(close, [len(entry) for entry in lists])
        near = np.concatenate(lists).astype(np.int64)
        slack = halves[cells] + 1e-9 * radii[cells, None]
        is_boxed = (abs(points[near] - centres[cells]) <= slack).all(axis=1)
        if is_boxed.any():
            yield run.start + cells[is_boxed], near[is_boxed]
