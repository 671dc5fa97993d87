"""Finds the tags among the arrays of a format that does not mark them: VTK's and XDMF."""

import re
from dataclasses import replace

import numpy as np

from ...support.arrays import Array
from ..serial import SerialMesh, groups_by_value

# Words in the name of an array of tags, best first.
_HINTS = (
    *("physical", "medit:ref", "tag(?!e)", "material", "marker", "region", "subdomain"),
    *("entityid", "name_to_read", "label", "objectid", "block", "part", "domain"),
)
_LAST_RESORT = 100  # An array of this rank is taken only if there is no other.
_BOOKKEEPING = r"^vtk|partition|ghost|rank|proc|owner|global|pedigree|(cell|element)_?id"
_MOST_TAGS = 1000  # An array with more values numbers the cells, and marks no groups.


def with_tags(mesh: SerialMesh) -> SerialMesh:
    """The mesh with groups from the array that is most like tags, for each dimension."""
    blocks, notes = list(mesh.blocks), list(mesh.notes)
    highest = max(block.dim for block in blocks)
    for dim in sorted({block.dim for block in blocks}):
        alike = [block.arrays for block in blocks if block.dim == dim]
        ranks = {
            name: _rank(name, np.concatenate([arrays[name] for arrays in alike if name in arrays]))
            for name in dict.fromkeys(name for arrays in alike for name in arrays)
        }
        if min(ranks.values(), default=np.inf) == np.inf:
            continue
        name, *others = sorted(ranks, key=ranks.__getitem__)
        unused = [other for other in others if ranks[other] < _LAST_RESORT]
        if unused:
            notes.append(
                f"the tags of dimension {dim} are taken from the array {name!r}, not from"
                f" {', '.join(map(repr, unused))}. For another, save the file with that one alone."
            )
        for k, block in enumerate(blocks):
            if block.dim == dim and name in block.arrays:
                groups = groups_by_value(block.arrays[name])
                if name == "gmsh:physical" and dim < highest:  # Gmsh writes 0 for no group.
                    groups.pop(0, None)
                blocks[k] = replace(block, groups=groups)
    return replace(mesh, blocks=blocks, notes=notes)


def is_hinted(name: str) -> bool:
    """Whether an array's name suggests tags."""
    return _hint(name) < len(_HINTS)


def _hint(name: str) -> int:
    return next((k for k, hint in enumerate(_HINTS) if re.search(hint, name.lower())), len(_HINTS))


def _rank(name: str, values: Array) -> float:
    if re.search(_BOOKKEEPING, name.lower()) or not np.array_equal(values, np.round(values)):
        return np.inf
    count, is_real = len(np.unique(values)), values.dtype.kind == "f"
    if count > _MOST_TAGS and not is_hinted(name):
        return np.inf
    is_unlikely = "geometrical" in name or count == len(values) or (is_real and not is_hinted(name))
    # Among hinted names, integers come first.
    rank = len(_HINTS) - 1 / (2 + _hint(name)) if is_real and is_hinted(name) else _hint(name)
    return rank + _LAST_RESORT * is_unlikely
