"""Writes fields of a Lagrange space as a time series that ParaView opens."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import dolfinx.io
from dolfinx import fem

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.files import as_path, prepare_output
from ..support.parallel import on_root
from .archive import is_archive

type Frames = Iterable[tuple[float, Mapping[str, Array]]]


def write_series(path: str | os.PathLike[str], V: fem.FunctionSpace, frames: Frames) -> None:
    """Write each time's named arrays of degrees of freedom to `.pvd` or `.xdmf`. Collective."""
    path = as_path(path)
    writers = {".pvd": _write_pvd, ".xdmf": _write_xdmf}
    if path.suffix.lower() not in writers:
        raise InputError(f"ParaView output must end in .pvd or .xdmf, not {path.name!r}.")
    prepare_output(V.mesh.comm, path)
    writers[path.suffix.lower()](path, V, frames)


def _functions(V: fem.FunctionSpace, fields: Mapping[str, Array]) -> list[fem.Function]:
    functions = [fem.Function(V, name=name) for name in fields]
    for function, values in zip(functions, fields.values(), strict=True):
        function.x.array[:] = values
    return functions


def _write_pvd(path: Path, V: fem.FunctionSpace, frames: Frames) -> None:
    with dolfinx.io.VTKFile(V.mesh.comm, path, "w") as file:
        for t, fields in frames:
            # One call for all fields puts them into one block.
            file.write_function(_functions(V, fields), t)
    V.mesh.comm.Barrier()


def _write_xdmf(path: Path, V: fem.FunctionSpace, frames: Frames) -> None:
    mesh = V.mesh
    if ":" in path.name:
        raise InputError(f"XDMF cannot refer to a file with a colon in its name: {path.name!r}.")
    # XDMF holds values at the mesh's own nodes only.
    nodal = fem.Function(fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree)))
    # The values go into an .h5 file of the same stem, which must not replace a saved solution.
    is_taken = on_root(mesh.comm, lambda: is_archive(path.with_suffix(".h5")))
    written = path.with_suffix(".fields.xdmf") if is_taken else path
    with dolfinx.io.XDMFFile(mesh.comm, written, "w") as file:
        file.write_mesh(mesh)
        for t, fields in frames:
            for function in _functions(V, fields):
                nodal.interpolate(function)
                nodal.name = function.name
                file.write_function(nodal, t)
    mesh.comm.Barrier()
    on_root(mesh.comm, lambda: _merge_grids(written.replace(path)))


def _merge_grids(path: Path) -> None:
    """Rewrite DOLFINx's series for each field as one series that holds all fields.

    ParaView then shows one block, and meets no XInclude, on which its older reader crashes.
    """
    tree = ElementTree.parse(path)
    domain = tree.getroot()[0]
    mesh, *series = domain
    merged = ElementTree.Element(
        "Grid", Name="fields", GridType="Collection", CollectionType="Temporal"
    )
    for grids in zip(*series, strict=True):
        frame = ElementTree.SubElement(merged, "Grid", Name="fields", GridType="Uniform")
        frame.extend([*mesh, *grids[0].findall("Time")])
        frame.extend([field for grid in grids for field in grid.findall("Attribute")])
    domain[:] = [merged]
    tree.write(path, encoding="utf-8", xml_declaration=True)
