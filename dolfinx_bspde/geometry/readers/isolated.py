"""Runs Gmsh or VTK in a process of its own.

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

from ...support.errors import InstallationError, MeshError
from ..serial import Block, Name, SerialMesh

_CURES = {
    "gmsh": "The gmsh wheel needs these Debian packages: libglu1-mesa libgl1 libxrender1"
    " libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 libxinerama1 libgomp1",
    "vtk": "Install it with pip install vtk",
}
# A worker imports its neighbours, which a safe path would hide.
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "VTK_SMP_BACKEND_IN_USE": "Sequential",
    "PYTHONSAFEPATH": "",
}


def run_worker(library: str, source: Path, allowance: int = 0, **options: object) -> SerialMesh:
    """Read a file with one of the scripts in `workers`, within limits set by its size in bytes."""
    script = Path(__file__).parent / "workers" / f"with_{library}.py"
    request = json.dumps({"allowance": allowance, **options})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        process = subprocess.run(
            [sys.executable, script, source.absolute(), folder, request],
            env=os.environ | _WORKER_ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if not (folder / "started").exists():
            said = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InstallationError(
                f"The {library} reader could not start under {sys.executable} ({said}). The file is"
                f" not at fault. {_CURES[library]}. Where it cannot be had, save the basis on"
                " another machine and load it, or read XDMF."
            )
        if not (folder / "report.json").exists():
            causes = (
                "The file may be truncated or corrupt, if it claims more than it can hold"
                if allowance
                else "It may have run out of memory, or met Exit in a script"
            )
            raise MeshError(f"{library} stopped with status {process.returncode}. {causes}")
        report = json.loads((folder / "report.json").read_text())
        if "error" in report:
            raise MeshError(report["error"])
        with np.load(folder / "arrays.npz", allow_pickle=False) as arrays:
            blocks = [
                Block(
                    block["shape"],
                    np.array(block["reference"]),
                    arrays[f"nodes {k}"],
                    {tag: arrays[f"group {k} {tag}"] for tag in block["tags"]},
                    {name: arrays[f"array {k} {j}"] for j, name in enumerate(block["arrays"])},
                )
                for k, block in enumerate(report["blocks"])
            ]
            names = [Name(*name) for name in report["names"]]
            return SerialMesh(arrays["points"], blocks, names, report["notes"])
