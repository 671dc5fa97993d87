"""Rearranges an Abaqus file into the form that meshio reads correctly.

meshio ends a data block at a comment, keeps only the last *NODE block, puts the set named on an
*ELEMENT line on the wrong block, and knows few element types.
"""

import io
import re
from pathlib import Path
from typing import Any

import meshio
import numpy as np

# One type that meshio knows, or is taught here, for each family and number of nodes.
SOLIDS = {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 15: "C3D15", 20: "C3D20"}
PLANES = {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R", 9: "S9R5"}
FAMILIES = [
    (r"(?:DC|AC|C)3D(\d+)", SOLIDS),
    (r"(?:CPS|CPEG?|D?CAX|DC2D|AC2D|M3D|R3D|SFM3D|DS|STRI|S)(\d)", PLANES),
    (r"(?:T[23]D|DC1D)(\d)", {2: "T3D2", 3: "T3D3"}),
]
_USED_SHARE = 0.98  # a whole file's elements use at least this share of its nodes


def read_abaqus(filename: str) -> Any:
    """The meshio mesh of an input file with one part."""
    text = Path(filename).read_text(encoding="utf-8")
    blocks = _blocks(text)
    keywords = [keyword for keyword, _, _ in blocks]
    moved = any(keyword == "INSTANCE" and data for keyword, _, data in blocks)
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1 or moved:
        raise ValueError("it is an assembly; export it as one part, without parts and assemblies")
    if unsupported := {"INCLUDE", "NGEN", "NFILL", "NCOPY", "ELGEN", "ELCOPY"} & set(keywords):
        raise ValueError(f"it uses *{min(unsupported)}; export all nodes and elements to one file")
    if "END PART" in keywords:  # nodes outside the part are reference points
        end = keywords.index("END PART")
        blocks = [b for k, b in enumerate(blocks) if k < end or b[0] not in ("NODE", "ELEMENT")]

    nodes = [line for keyword, _, data in blocks if keyword == "NODE" for line in data]
    lines = ["*NODE", *(",".join([*line.split(","), "0", "0"][:4]) for line in nodes)]
    elements = [(options, data) for keyword, options, data in blocks if keyword == "ELEMENT"]
    for options, data in elements:
        lines += [f"*ELEMENT, TYPE={_known_type(options.get('TYPE', '').upper())}", *data]
    sets = [(k, o, d) for k, o, d in blocks if k in ("ELSET", "NSET") and d]
    for number, (keyword, options, data) in enumerate(sets):
        if data[0][0].isdigit():
            lines += [
                f"*{keyword}, {keyword}={number}{', GENERATE' * ('GENERATE' in options)}",
                *data,
            ]
    mesh = meshio.abaqus.read(io.StringIO("\n".join(lines)))

    for block in mesh.cells:
        if block.type == "line3":  # Abaqus puts the middle node in the middle
            block.data[:] = block.data[:, [0, 2, 1]]
    used = sum(len(np.unique(block.data)) for block in mesh.cells)
    if keywords[-1] == "ELEMENT" and not text.endswith("\n") and used < _USED_SHARE * len(nodes):
        raise ValueError("it ends inside *ELEMENT, with many nodes still unused")
    _name_sets(mesh, [options.get("ELSET") for options, _ in elements], sets)
    return mesh


def _blocks(text: str) -> list[tuple[str, dict[str, str], list[str]]]:
    """Each keyword with its options and its lines of data."""
    blocks: list[tuple[str, dict[str, str], list[str]]] = []
    for line in filter(None, (line.strip().rstrip(", \t") for line in text.split("\n"))):
        if line.startswith("*") and not line.startswith("**"):
            keyword, *options = line[1:].split(",")
            pairs = (option.partition("=") for option in options)
            named = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            blocks.append((keyword.strip().upper(), named, []))
        elif blocks and not line.startswith("**"):
            blocks[-1][2].append(line)
    return blocks


def _known_type(name: str) -> str:
    for pattern, types in FAMILIES:
        if match := re.match(pattern, name):
            return types.get(int(match[1]), name)
    return name


def _name_sets(mesh: Any, block_names: list[str | None], sets: list[Any]) -> None:
    """Give the numbered sets their names, joining those that share one or that list others."""
    cells: dict[str, list[Any]] = {}
    points: dict[str, list[Any]] = {}
    for k, name in enumerate(block_names):
        if name:
            rows = [np.arange(len(b) * (j == k)) for j, b in enumerate(mesh.cells)]
            cells.setdefault(name, []).append(rows)
    for number, (keyword, options, data) in enumerate(sets):
        named, read = (cells, mesh.cell_sets) if keyword == "ELSET" else (points, mesh.point_sets)
        listed = {name.strip(' "').upper() for line in data for name in line.split(",")}
        parts = [part for name in named if name.upper() in listed for part in named[name]]
        named.setdefault(options[keyword], []).extend(
            [read[str(number)]] if str(number) in read else parts
        )
    mesh.cell_sets = {
        name: [np.concatenate(rows) for rows in zip(*parts, strict=True)]
        for name, parts in cells.items()
    }
    mesh.point_sets = {name: np.concatenate(parts) for name, parts in points.items() if parts}
