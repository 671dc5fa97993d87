"""All that needs Matplotlib, which is an extra."""

import io
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..geometry.section import Plane
from ..support.arrays import Array

_PANEL = 3.9, 3.2  # This is a panel's size in inches.
# By a piece's corners and coordinates.
_COLLECTIONS = {(2, 2): LineCollection, (3, 2): PolyCollection}
_COLLECTIONS |= {(2, 3): Line3DCollection, (3, 3): Poly3DCollection}
_SLENDER = 8  # A domain with a larger aspect ratio is stretched, so that it can be seen.
_SIGNED = 0.05  # A field changes sign if it has this share of its size on both sides of 0.


class Map(NamedTuple):
    """Values at the corners x (pieces, corners, 3) of a section."""

    title: str
    x: Array
    values: Array
    plane: Plane | None


class Curves(NamedTuple):
    """A field's values (times, paths) at a point of a mesh with `dim` coordinates."""

    name: str
    point: Array
    dim: int
    times: Array
    values: Array


class Picture(Figure):
    """A figure that shows itself in a notebook, and makes the folder that it is saved in."""

    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(fname, str | os.PathLike):
            Path(fname).parent.mkdir(parents=True, exist_ok=True)
        super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


class Blank(Figure):
    """What ranks other than 0 get, so that all can run the same lines."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Rank 0 writes the file."""


def figure(heading: str, maps: list[Map], curves: Curves | None) -> Figure:
    """A panel for each map, and one for the curves."""
    count = len(maps) + (curves is not None)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    options: Any = {
        "figsize": (_PANEL[0] * columns, _PANEL[1] * rows + 0.3),
        "layout": "constrained",
    }
    # Only pyplot opens windows; a notebook would show its figure twice.
    pyplot = None if "ipykernel" in sys.modules else sys.modules.get("matplotlib.pyplot")
    result = pyplot.figure(FigureClass=Picture, **options) if pyplot else Picture(**options)
    result.suptitle(heading)
    is_marked = False
    for k, field in enumerate(maps, start=1):
        extents = np.ptp(field.x, axis=(0, 1))
        shown = np.flatnonzero(extents > 1e-9 * extents.max())
        axes = result.add_subplot(rows, columns, k, projection="3d" if len(shown) == 3 else None)
        _draw(axes, field, shown)
        if curves is not None and len(shown) < 3:
            is_marked = _mark(axes, field, shown, curves.point)
    if curves is not None:
        axes = result.add_subplot(rows, columns, count, xlabel="time $t$")
        axes.plot(curves.times, curves.values, linewidth=1)
        scale = np.ptp(maps[0].x, axis=(0, 1)).max()
        place = ", ".join(_rounded(c, scale) for c in curves.point[: curves.dim])
        where = f"{'the cross, ' * is_marked}$x$ = " + (place if curves.dim == 1 else f"({place})")
        paths = curves.values.shape[1]
        along = f"\nalong {paths} random paths" * bool(np.ptp(curves.values, axis=1).any())
        axes.set_title(f"{curves.name} at {where}{along}", fontsize="medium")
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlim(curves.times[0], curves.times[-1])
    return result


def _draw(axes: Any, field: Map, shown: Array) -> None:
    x, values, title = field.x[..., shown], field.values, field.title
    if field.plane is not None:
        level = _rounded(field.plane[1], np.ptp(x, axis=(0, 1)).max())
        title += f"\nin the plane $x_{field.plane[0]}$ = {level}"
    axes.set(title=title, **{f"{a}label": f"$x_{k}$" for a, k in zip("xyz", shown, strict=False)})
    if len(shown) == 1:
        order = np.argsort((x + 1e-6 * (x.mean(axis=1, keepdims=True) - x)).ravel())
        axes.plot(x.ravel()[order], values.ravel()[order])
        return
    low, high = values.min(), values.max()
    size = max(-low, high)
    is_signed = min(-low, high) > _SIGNED * size
    colours: Any = {"cmap": "RdBu_r" if is_signed else "viridis" if high >= -low else "viridis_r"}
    colours["norm"] = Normalize(-size, size) if is_signed else Normalize(low, high)
    extents = np.ptp(x, axis=(0, 1))
    is_curve = x.shape[1] == 2
    image = _COLLECTIONS[x.shape[1:]](x, array=values.mean(axis=1), rasterized=True, **colours)
    image.set(antialiased=is_curve, linewidth=3 * is_curve, snap=False)
    axes.add_collection(image, autolim=False)
    margins = 0.04 * extents * [[-1], [1]] + [x.min(axis=(0, 1)), x.max(axis=(0, 1))]
    axes.set(**{f"{a}lim": ends for a, ends in zip("xyz", margins.T, strict=False)})
    if len(shown) == 2:
        axes.set_facecolor("0.88")  # A field near 0 then still has an outline.
    if len(shown) == 3 or extents.max() < _SLENDER * extents.min():
        axes.set_aspect("equal")
    bar = axes.inset_axes([1.32, 0.1, 0.05, 0.8] if len(shown) == 3 else [1.04, 0, 0.05, 1])
    axes.figure.colorbar(image, cax=bar)


def _mark(axes: Any, field: Map, shown: Array, point: Array) -> bool:
    if field.plane and abs(point[field.plane[0]] - field.plane[1]) > 1e-4 * np.ptp(field.x):
        return False
    place = point[shown]
    if len(shown) == 1:
        place = np.r_[place, np.interp(place, *axes.lines[0].get_data())]
    axes.plot(*place, "X", color="black", markeredgecolor="white", markersize=8, clip_on=False)
    return True


def _rounded(coordinate: float, scale: float) -> str:
    """To about a thousandth of the domain's size."""
    return f"{round(coordinate, 2 - int(np.floor(np.log10(scale)))) + 0.0:g}"
