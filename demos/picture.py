"""Draws fields of a small mesh with Matplotlib. For large meshes, use ParaView."""

from pathlib import Path

import basix
import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation


def draw(path: Path, fields: dict[str, dolfinx.fem.Function], columns: int = 0, scale=None) -> None:
    """One panel for each field: a curve in 1-D, a colour map in 2-D, a cut in 3-D. Collective."""
    mesh = next(iter(fields.values())).function_space.mesh
    lattice = basix.create_lattice(mesh.basix_cell(), 3, basix.LatticeType.equispaced, True)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)

    def gathered(expression):
        values = dolfinx.fem.Expression(expression, lattice).eval(mesh, cells)
        parts = mesh.comm.gather(values)
        return np.concatenate(parts) if parts else None

    x = gathered(ufl.SpatialCoordinate(mesh))
    values = {title: gathered(field) for title, field in fields.items()}
    if mesh.comm.rank:
        return
    columns = columns or len(fields)
    rows = -(-len(fields) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.7 * rows), layout="constrained")
    for k, (title, field) in enumerate(values.items()):
        axes = figure.add_subplot(rows, columns, k + 1, title=title)
        low, high = (scale or {}).get(title, (field.min(), field.max()))
        _panel(axes, lattice, x, field, vmin=low, vmax=high)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _panel(axes, lattice, x, field, **limits) -> None:
    if lattice.shape[1] == 1:
        axes.plot(x[..., 0].T, field.T, color="C0")
        return
    if lattice.shape[1] == 2:
        inside = Triangulation(*lattice.T).triangles
        triangles = (inside + len(lattice) * np.arange(len(x))[:, None, None]).reshape(-1, 3)
        wide = np.sort(np.argsort(np.ptp(x, axis=(0, 1)))[-2:])
        flat = x[..., wide].reshape(-1, 2).T
        image = axes.tripcolor(*flat, triangles, field.ravel(), shading="gouraud", **limits)
    else:
        height = x[..., 2] - x[..., 2].mean()
        cut = abs(height) < 0.15 * np.ptp(height, axis=1).mean()
        image = axes.scatter(*x[cut][:, :2].T, c=field[cut], s=12, **limits)
    axes.set_aspect("equal")
    axes.set_axis_off()
    axes.figure.colorbar(image, shrink=0.8)
