"""File names, and output paths that are checked before the work that fills them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from .errors import FileError, InputTypeError
from .parallel import Comm, on_root

type FileName = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """A user's file name as a `Path`."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def prepare_output(comm: Comm, path: Path, may_be_folder: bool = False) -> None:
    """Create the file's folder, and raise on every rank if the file cannot be written."""

    def probe() -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir() and not may_be_folder:
                raise IsADirectoryError("it is a folder")
            if path.exists() and not os.access(path, os.W_OK):
                raise PermissionError("it is read-only")
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise FileError(f"Cannot write {path}: {error}. Choose another path.") from error

    on_root(comm, probe)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open for reading. By its name, HDF5 would refuse a file that the process holds already."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file
