"""How a worker hands a mesh to the package: NumPy arrays and a JSON list of contents."""

import json
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


class Contents:
    """The nodes, cells and groups found in a file."""

    def __init__(self, points: Any) -> None:
        self.arrays = {"points": np.asarray(points, dtype=float)}
        self.blocks: list[dict[str, Any]] = []
        self.names: dict[str, tuple[int, int]] = {}
        self.notes: list[str] = []

    def add(self, shape: str, nodes: Any, groups: dict[int, Any], reference: Any = None) -> None:
        """Add cells of one shape, and each tag's rows.

        `reference` places the nodes in the unit cell; without it they are in VTK's order.
        """
        k = len(self.blocks)
        self.blocks.append({"shape": shape, "reference": reference, "tags": list(groups)})
        self.arrays[f"nodes {k}"] = np.asarray(nodes, dtype=np.int64)
        self.arrays |= {f"group {k} {tag}": rows for tag, rows in groups.items()}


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


def serve(read: Callable[[Path, int], Contents]) -> None:
    """Take a file, a folder for the result and an allowance from the command line."""
    source, folder = map(Path, sys.argv[1:3])
    (folder / "started").touch()
    try:
        contents = read(source, int(sys.argv[3]))
        np.savez(folder / "arrays.npz", allow_pickle=False, **contents.arrays)
        report: dict[str, Any] = {
            "blocks": contents.blocks,
            "names": contents.names,
            "notes": contents.notes,
        }
    except (Exception, SystemExit) as error:
        report = {"error": str(error) or type(error).__name__, "kind": type(error).__name__}
    (folder / "report.json").write_text(json.dumps(report))
