"""How a worker hands a mesh to the package: NumPy arrays and a JSON list of contents."""

import json
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


class Refusal(Exception):
    """Why a file cannot be used, in words for the user."""


class Contents:
    """The nodes, cells and groups found in a file."""

    def __init__(self, points: Any) -> None:
        self.arrays = {"points": np.asarray(points, dtype=float)}
        self.blocks: list[dict[str, Any]] = []
        self.names: list[tuple[str, int, int]] = []
        self.notes: list[str] = []

    def add(
        self, shape: str, reference: Any, nodes: Any, groups: dict[int, Any], arrays: dict[str, Any]
    ) -> None:
        """Add what makes a `Block`."""
        k, lists = len(self.blocks), {"tags": list(groups), "arrays": list(arrays)}
        self.blocks.append({"shape": shape, "reference": reference.tolist(), **lists})
        self.arrays[f"nodes {k}"] = np.asarray(nodes, dtype=np.int64)
        self.arrays |= {f"group {k} {tag}": rows for tag, rows in groups.items()}
        self.arrays |= {f"array {k} {j}": values for j, values in enumerate(arrays.values())}


def limit_resources(allowance: int) -> None:
    """Allow the memory and time that a file of this many bytes can need; 0 sets no limit.

    A header that claims too much then fails at once, and so does a reader that loops at the end.
    """
    statistics = Path("/proc/self/statm")
    if not allowance or not statistics.exists():
        return
    memory = int(statistics.read_text().split()[0]) * resource.getpagesize()
    seconds = resource.getrusage(resource.RUSAGE_SELF)
    for kind, limit in [
        (resource.RLIMIT_AS, memory + 2**27 + 100 * allowance),
        (resource.RLIMIT_CPU, int(seconds.ru_utime + seconds.ru_stime) + 4 + allowance // 500_000),
        (resource.RLIMIT_CORE, 0),
    ]:
        hard = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (limit if hard < 0 else min(limit, hard), hard))


def serve(library: str, read: Callable[..., Contents]) -> None:
    """Take a file, a folder for the result and options for `read` from the command line."""
    source, folder = map(Path, sys.argv[1:3])
    options = json.loads(sys.argv[3])
    (folder / "started").touch()
    limit_resources(options.pop("allowance"))
    report: dict[str, Any]
    try:
        contents = read(source, **options)
        np.savez(folder / "arrays.npz", allow_pickle=False, **contents.arrays)
        report = {"blocks": contents.blocks, "names": contents.names, "notes": contents.notes}
    except Refusal as error:
        report = {"error": str(error)}
    except Exception as error:
        said = str(error).replace(str(source), source.name) or type(error).__name__
        report = {"error": f"{library} could not read it ({said})"}
    (folder / "report.json").write_text(json.dumps(report))
