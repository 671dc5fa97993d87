"""Lays out fields, and the course of one value in time, as a picture."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..backward.result.solution import SolutionData
from ..geometry.section import Plane, Section
from ..stochastic.trajectory import locate
from ..support.arrays import Array, Rows
from ..support.errors import InputError, InstallationError
from ..support.parallel import collective, extremes, total
from ..support.validation import finite_array
from .fields import labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PATHS = 8  # A picture follows so many paths.
_TIMES = 129  # Each is drawn at no more than so many times.
_NEAR_PEAK = 0.98  # A value above this share of the field's largest counts as its peak.
_INSIDE = 1e-8  # A plane is moved inward by this share of the extent, so that it lies on no facet.
# Variation below this share of a field is rounding, and must not fill the colour scale.
_NOISE = 1e-6
_MOST_PANELS = 11
# The point must show this share of q's largest change. On a fixed boundary its line would be flat.
_MOVING = 0.2


class Panel(NamedTuple):
    """A field under its title."""

    title: str
    V: fem.FunctionSpace
    dofs: Array


class Course(NamedTuple):
    """The values along some paths, at the place where a field peaks.

    Attributes:
        of: That field.
        values: Gives them (paths, indices) at a time of `times`, for local degrees of freedom.
    """

    name: str
    of: Panel
    times: Array
    values: Callable[[float, Array], Array]


def picture(
    heading: str, panels: Sequence[Panel], plane: object, course: Course | None = None
) -> "Figure":
    """A figure that rank 0 draws and saves; the other ranks get one that does neither. Collective.

    A solid is cut through the peak of the course's field, or else through that of each panel.
    """
    mesh = panels[0].V.mesh
    with collective(mesh.comm):
        try:
            from . import drawing
        except ImportError as error:
            raise InstallationError(
                f"plot needs Matplotlib ({error}). Install it with pip install matplotlib."
            ) from error
    if len(panels) > _MOST_PANELS:
        heading += f"; the first {_MOST_PANELS} of {len(panels)} fields"
    peak = None if course is None else _peak(course.of)
    maps, sections = [], dict[Plane | None, Section]()
    for panel in panels[:_MOST_PANELS]:
        cut = _plane(mesh, plane, (peak or _peak(panel))[0])
        section = sections[cut] = sections.get(cut) or Section(mesh, cut)
        if not mesh.comm.bcast(len(section.x)):
            raise InputError(f"The plane {plane!r} does not cut the mesh.")
        values = section.values(panel.V, panel.dofs)
        low, high = extremes(mesh.comm, panel.dofs)
        if panel.V.ufl_element().discontinuous:  # A control keeps its bounds only at the nodes.
            values = values.clip(low, high)
        if values.size and np.ptp(values) < (noise := _NOISE * max(-low, high)):
            values[:] = values.mean() * (abs(values.mean()) > noise)
        maps.append(drawing.Map(panel.title, section.x, values, cut))
    curves = None
    if course is not None and peak is not None:
        times = course.times[np.unique(np.linspace(0, len(course.times) - 1, _TIMES).astype(int))]
        own = np.array([course.values(float(t), peak[1]).sum(axis=1) for t in times])
        curves = drawing.Curves(
            course.name, peak[0], mesh.geometry.dim, times, total(mesh.comm, own)
        )
    with collective(mesh.comm):
        return drawing.figure(heading, maps, curves) if mesh.comm.rank == 0 else drawing.Blank()


def solution_picture(
    solution: SolutionData, heading: str, t: float, state: Array, plane: object
) -> "Figure":
    """The fields at a time and state, and the course of the first q that is not 0. Collective."""
    trajectory, times, fields = solution.trajectory, solution.settings.times, {}
    for name in ("q", "r"):
        for label, dofs in labelled(name, "", solution.dofs(name, t, state[None])[0]).items():
            index = ",".join(label.split("_")[1:-1])
            title = f"${name}_{{{index}}}$" if index else f"${name}$"
            fields[title] = Panel(title, solution.basis.V, dofs)
    panels, remark = without_zeros(fields)
    component = list(fields).index(panels[0].title) % trajectory.q[0].shape[0]
    paths = np.stack([trajectory.law.sample(seed) for seed in range(PATHS)], axis=1)

    def along_paths(time: float, rows: Rows) -> Array:
        return solution.dofs("q", time, paths[locate(times, time)[0][0]], rows)[:, component]

    some = [along_paths(time, slice(None)) for time in times[[0, len(times) // 2, -1]]]
    changes = np.ptp(np.concatenate(some), axis=0)
    moves = changes >= _MOVING * extremes(solution.basis.comm, changes)[1]
    followed = panels[0]._replace(dofs=panels[0].dofs * moves)
    course = Course(list(fields)[component], followed, times, along_paths)
    return picture(heading + remark, panels, plane, course)


def without_zeros(fields: Mapping[str, Panel]) -> tuple[list[Panel], str]:
    """The panels that show something, and a remark on the others. Collective."""
    comm = next(iter(fields.values())).V.mesh.comm
    sizes = np.array([extremes(comm, abs(panel.dofs))[1] for panel in fields.values()])
    is_shown = sizes > 1e-12 * sizes.max()
    is_shown[0] |= not is_shown.any()
    zeros = [name for name, shown in zip(fields, is_shown, strict=True) if not shown]
    panels = [panel for panel, shown in zip(fields.values(), is_shown, strict=True) if shown]
    return panels, f"; 0 everywhere: {', '.join(zeros)}" * bool(zeros)


def _peak(panel: Panel) -> tuple[Array, Array]:
    """A node amid those where the field is largest; and its index, on the one rank that owns it."""
    comm, count = panel.V.mesh.comm, panel.V.dofmap.index_map.size_local
    sizes, x = abs(panel.dofs[:count]), panel.V.tabulate_dof_coordinates()[:count]
    bottom, top = extremes(comm, sizes)
    high = np.flatnonzero(sizes >= min(top, bottom + _NEAR_PEAK * (top - bottom)))
    centre = total(comm, x[high].sum(axis=0)) / comm.allreduce(len(high))
    distances = np.linalg.norm(x[high] - centre, axis=1)
    owner = int(np.argmin(comm.allgather(distances.min(initial=np.inf))))
    index = high[[distances.argmin()]] if comm.rank == owner else high[:0]
    return comm.bcast(x[index], root=owner)[0], index


def _plane(mesh: Mesh, given: object, through: Array) -> Plane | None:
    """By default across the axis along which the solid is thinnest."""
    if mesh.topology.dim < 3:
        if given is not None:
            raise InputError("plane cuts a mesh of three dimensions; leave it out for this one.")
        return None
    low, high = extremes(mesh.comm, mesh.geometry.x)
    axis = int(np.argmin((high - low) * [1.1, 1.05, 1]))  # Of equal extents, this takes the last.
    level = through[axis]
    if given is not None:
        if not (isinstance(given, tuple | list) and len(given) == 2 and given[0] in (0, 1, 2)):
            raise InputError(
                f"plane must be (axis, value), such as (2, 0.5) for x[2] = 0.5, not {given!r}."
            )
        axis, level = int(given[0]), finite_array("plane", given[1]).item()
    return axis, float(
        level + np.copysign(_INSIDE * (high - low)[axis], (low + high)[axis] / 2 - level)
    )
