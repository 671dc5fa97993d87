"""Runs Gmsh or meshio in a process of its own.

They abort, exit or loop on some files, and Gmsh keeps global state. In another process they can
neither end the user's run nor touch a model that the user has open.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..support.errors import InstallationError, MeshError
from .serial import Block, SerialMesh

_GMSH_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1"
    " libxinerama1 libgomp1"
)
# A worker imports its neighbours, which a safe path would hide.
_WORKER_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONSAFEPATH": ""}


def run_worker(worker: str, source: Path, allowance: int) -> SerialMesh:
    """Read a file with one of the scripts in `workers`, within limits set by its size in bytes."""
    script = Path(__file__).parent / "workers" / f"{worker}.py"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        process = subprocess.run(
            [sys.executable, script, source.absolute(), folder, str(allowance)],
            env=os.environ | _WORKER_ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if not (folder / "started").exists():
            said = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InstallationError(
                f"The mesh reader could not start under {sys.executable} ({said}). The file is not"
                " at fault; check that this Python finds NumPy and meshio."
            )
        if not (folder / "report.json").exists():
            raise MeshError(
                f"could not read it: the reader stopped with status {process.returncode}. The file"
                " is corrupt or truncated, claims more than it can hold, or calls Exit"
            )
        report = json.loads((folder / "report.json").read_text())
        if report.get("kind") in ("ImportError", "ModuleNotFoundError"):
            raise InstallationError(
                f"A mesh library cannot be loaded ({report['error']}). The gmsh wheel needs these"
                f" Debian packages: {_GMSH_LIBRARIES}. Where it cannot be had, save the basis on"
                " another machine and load it, or read XDMF."
            )
        if report.get("kind") == "MemoryError":
            raise MeshError("the file is corrupt: its header claims more than it can hold")
        if "error" in report:
            raise MeshError(
                f"could not read it; it may be truncated or corrupt ({report['error']})"
            )
        with np.load(folder / "arrays.npz", allow_pickle=False) as arrays:
            blocks = [
                Block(
                    block["shape"],
                    None if block["reference"] is None else np.array(block["reference"]),
                    arrays[f"nodes {k}"],
                    {tag: arrays[f"group {k} {tag}"] for tag in block["tags"]},
                )
                for k, block in enumerate(report["blocks"])
            ]
            names = {name: (dim, tag) for name, (dim, tag) in report["names"].items()}
            return SerialMesh(arrays["points"], blocks, names, report["notes"])
