"""Confirms that a file is of the kind its name says, and hands it to the library that reads it."""

import codecs
import re
import tempfile
from pathlib import Path

from ..support.errors import MeshError
from .isolated import run_worker
from .serial import SerialMesh

# What each kind of file must hold near its start, and what to say if it does not.
_HEADERS = {
    ".msh": (rb"\A\$MeshFormat\s", "it is not a Gmsh mesh: it has no $MeshFormat header"),
    ".geo": (rb"\A(?!\$MeshFormat)", "it is a Gmsh mesh, not a script: name it .msh"),
    ".vtu": (rb"<VTKFile", "it is not a VTK XML file"),
    ".vtk": (rb"\A# vtk DataFile", "it is not a legacy VTK file"),
    ".inp": (rb"(?im)^\s*\*(node|include)", "it is not an Abaqus file: it has no *NODE"),
    ".mesh": (
        rb"(?m)^\s*MeshVersionFormatted",
        "it is not a Medit file. MFEM's own .mesh format is not read; save it as .vtk",
    ),
}
SUFFIXES = (*_HEADERS, ".xdmf", ".xmf")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = rb"\A\$MeshFormat\s+\S+\s+1\s|\A# vtk[^\n]*\n[^\n]*\n\s*(?i:binary)"


def read_serial(path: Path) -> SerialMesh:
    """Read any file but XDMF."""
    suffix, original = path.suffix.lower(), path.read_bytes()
    content = original if suffix == ".vtu" else _plain(original)
    if not content.strip():
        raise MeshError("the file is empty")
    pattern, complaint = _HEADERS[suffix]
    if not re.search(pattern, content):
        raise MeshError(complaint)
    if suffix == ".msh":
        _check_msh(content)
    if suffix == ".geo" and content == original.replace(b"\r\n", b"\n").lstrip():
        return run_worker("with_gmsh", path, 0)  # in place, as it may include its neighbours
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"mesh{suffix}"
        copy.write_bytes(content)
        worker = "with_gmsh" if suffix in (".msh", ".geo") else "with_meshio"
        # A .vtu file is compressed, and a script's size says nothing of its mesh.
        return run_worker(worker, copy, len(content) * {".geo": 0, ".vtu": 10}.get(suffix, 1))


def _plain(content: bytes) -> bytes:
    """Text as UTF-8 with no mark, no leading blanks and Unix line ends; binary data untouched."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            content = content.decode(encoding, errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if re.match(_BINARY, content):
        return content
    if not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:  # only names and comments can be affected
            content = content.decode("cp1252", errors="replace").encode()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _check_msh(content: bytes) -> None:
    """Gmsh takes a file that stops early for a smaller mesh, and believes any count."""
    if b"$EndElements" not in content or not re.search(rb"\$End\w+\s*\Z", content[-4096:]):
        raise MeshError("the file is truncated or incomplete: a section lacks its $End line")
    for name, counts in re.findall(rb"\$(Nodes|Elements)\n[ \t]*(\d+(?: \d+)?)", content):
        if (claimed := max(map(int, counts.split()))) > len(content) // 4:
            raise MeshError(
                f"the file is corrupt: its header claims {claimed} {name.decode().lower()}, more"
                f" than its {len(content)} bytes can hold"
            )
