"""Finds the cells that hold given points, and the points' places in them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from ..support.arrays import Array, slices
from .quality import facet_middles

_NEWTON_STEPS = 6  # From the centre of a valid cell, so many reach rounding.
_BULGE = 0.2  # A curved cell may leave its nodes' bounding box by this share.


class Matches(NamedTuple):
    """Pairs of an owned cell and a point, by their indices.

    Attributes:
        places: The point in the coordinates of the unit cell.
        beyond: How far that lies outside the unit cell; negative inside.
        off: The point's distance from a curve or surface, by the cell's width.
    """

    cells: Array
    points: Array
    places: Array
    beyond: Array
    off: Array


def images(mesh: Mesh, cells: Array, places: Array) -> tuple[Array, Array]:
    """x (cells, 3) and the Jacobian (cells, 3, tdim) at one place of each cell."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, np.ascontiguousarray(places))[..., 0]
    values = np.einsum("dcn,cng->cgd", table, mesh.geometry.x[mesh.geometry.dofmaps[0][cells]])
    return values[..., 0], values[..., 1:]


def near_cells(mesh: Mesh, points: Array, reach: float) -> Matches:
    """All owned cells that points (Q, 3) lie in, or within this share of a cell of; and more."""
    middles, outward = facet_middles(mesh.basix_cell())
    is_affine = mesh.geometry.dofmaps[0].shape[1] == mesh.topology.dim + 1
    none = np.empty(0, dtype=np.int64)
    found = [Matches(none, none, middles[:0], np.empty(0), np.empty(0))]
    for cells, near in _candidates(mesh, points, reach) if len(points) else ():
        places = np.tile(middles.mean(axis=0), (len(cells), 1))
        for _ in range(2 if is_affine else _NEWTON_STEPS):
            x, jacobians = images(mesh, cells, places)
            metric = jacobians.mT @ jacobians
            metric += 1e-14 * metric * np.eye(metric.shape[1])
            loads = jacobians.mT @ (points[near] - x)[..., None]
            places = (places + np.linalg.solve(metric, loads)[..., 0]).clip(-0.5, 1.5)
        x, jacobians = images(mesh, cells, places)
        width = np.linalg.norm(jacobians, axis=1).min(axis=1)
        beyond = ((places[:, None] - middles) * outward).sum(axis=2).max(axis=1)
        off = np.linalg.norm(points[near] - x, axis=1) / width
        found.append(Matches(cells, near, places, beyond, off))
    return Matches(*map(np.concatenate, zip(*found, strict=True)))


def _candidates(mesh: Mesh, points: Array, reach: float) -> Iterator[tuple[Array, Array]]:
    """Owned cells, paired with the points in their bounding boxes."""
    tree, count = KDTree(points), mesh.topology.index_map(mesh.topology.dim).size_local
    bulge = _BULGE * (mesh.geometry.cmaps[0].degree > 1)
    for run in slices(count, 20_000):
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][run].T]
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        centres, halves = (low + high) / 2, (0.5 + bulge) * (high - low)
        halves += reach * (high - low).max(axis=1, keepdims=True)
        radii = halves.max(axis=1)
        distances = tree.query(centres, p=np.inf, distance_upper_bound=radii.max())[0]
        if not len(close := np.flatnonzero(distances <= radii)):
            continue
        lists = tree.query_ball_point(centres[close], radii[close], p=np.inf)
        cells = np.repeat(close, [len(entry) for entry in lists])
        near = np.concatenate(lists).astype(np.int64)
        boxed = np.flatnonzero((abs(points[near] - centres[cells]) <= halves[cells]).all(axis=1))
        for part in slices(len(boxed), 50_000):
            yield run.start + cells[boxed[part]], near[boxed[part]]
