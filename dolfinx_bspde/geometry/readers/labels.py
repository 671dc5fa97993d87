"""Finds the tags among the arrays of a format that does not mark them: VTK's and XDMF."""

import re
from dataclasses import replace

import numpy as np

from ...support.arrays import Array
from ..serial import SerialMesh, groups_by_value

# Words in the name of an array of tags, best first.
_HINTS = (
    *("physical", "medit:ref", "tag(?!e)", "material", "marker", "region", "subdomain"),
    *("entityid", "name_to_read", "label", "objectid"),
)
_UNHINTED = len(_HINTS)
_BOOKKEEPING = r"^vtk|partition|ghost|rank|proc|owner|global|pedigree|(cell|element)_?id"
_MOST_TAGS = 1000  # an array with more values numbers the cells, and marks no groups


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
        if (best := min(ranks.values(), default=np.inf)) == np.inf:
            continue
        name, *rivals = (name for name, rank in ranks.items() if rank == best)
        if rivals:
            notes.append(
                f"the tags of dimension {dim} are taken from the array {name!r}, not from"
                f" {', '.join(map(repr, rivals))}. For another, save the file with that one alone."
            )
        for k, block in enumerate(blocks):
            if block.dim == dim and name in block.arrays:
                groups = groups_by_value(block.arrays[name])
                if name == "gmsh:physical" and dim < highest:  # 0 is its word for no group
                    groups.pop(0, None)
                blocks[k] = replace(block, groups=groups)
    return replace(mesh, blocks=blocks, notes=notes)


def _rank(name: str, values: Array) -> float:
    name = name.lower()
    rank = next((k for k, hint in enumerate(_HINTS) if re.search(hint, name)), _UNHINTED)
    if re.search(_BOOKKEEPING, name) or not np.array_equal(values, np.round(values)):
        return np.inf
    if rank == _UNHINTED and (values.dtype.kind == "f" or len(np.unique(values)) > _MOST_TAGS):
        return np.inf
    return rank + ("geometrical" in name)
