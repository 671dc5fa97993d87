"""Writes fields of a Lagrange space as a time series that ParaView opens."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from dolfinx import fem

from ..support.arrays import Array
from ..support.errors import BSPDEError, FileError, InputError
from ..support.files import as_path, prepare_output
from ..support.parallel import on_root
from .pvd import write_pvd
from .xdmf import write_xdmf


def write_series(
    path: str | os.PathLike[str],
    V: fem.FunctionSpace,
    frames: Iterable[tuple[float, Mapping[str, Array]]],
) -> None:
    """Write each time's named arrays of degrees of freedom to `.pvd` or `.xdmf`. Collective.

    The files are made in a folder beside `path`, so earlier ones stay whole until all are done.
    """
    path, comm = as_path(path), V.mesh.comm
    writers = {".pvd": write_pvd, ".xdmf": write_xdmf}
    if path.suffix.lower() not in writers:
        raise InputError(f"ParaView output must end in .pvd or .xdmf, not {path.name!r}.")
    prepare_output(comm, path)
    draft = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".partial-", dir=path.parent)))

    def publish() -> None:
        for file in sorted(draft.iterdir(), key=lambda file: file.name == path.name):
            file.replace(path.with_name(file.name))

    try:
        writers[path.suffix.lower()](path, draft, V, frames)
        on_root(comm, publish)
    except BSPDEError:
        raise
    except OSError as error:
        raise FileError(
            f"Could not write {path}: {error}. Free some space, or choose another path."
        ) from error
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)
