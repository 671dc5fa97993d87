"""How a worker hands a mesh to the package: NumPy arrays and a JSON list of contents."""

import json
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

    def add(self, shape: str, nodes: Any, groups: dict[int, Any], reference: Any = None) -> None:
        """Add cells of one shape, and each tag's rows.

        `reference` places the nodes in the unit cell; without it they are in VTK's order.
        """
        k = len(self.blocks)
        self.blocks.append({"shape": shape, "reference": reference, "tags": list(groups)})
        self.arrays[f"nodes {k}"] = np.asarray(nodes, dtype=np.int64)
        self.arrays |= {f"group {k} {tag}": rows for tag, rows in groups.items()}


def serve(read: Callable[[Path], Contents]) -> None:
    """Read the file named by the first argument into the folder named by the second."""
    source, folder = map(Path, sys.argv[1:3])
    try:
        contents = read(source)
        np.savez(folder / "arrays.npz", allow_pickle=False, **contents.arrays)
        report: dict[str, Any] = {"blocks": contents.blocks, "names": contents.names}
    except (Exception, SystemExit) as error:
        report = {"error": str(error) or type(error).__name__, "kind": type(error).__name__}
    (folder / "report.json").write_text(json.dumps(report))
