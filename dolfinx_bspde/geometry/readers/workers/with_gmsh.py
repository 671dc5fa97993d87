"""Reads a mesh, or meshes a geometry, with Gmsh."""

from collections import defaultdict
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from exchange import Contents, serve
from meshing import mesh_cad, mesh_script, mesh_stl

type Entity = tuple[int, int]

SHAPES = {"Line": "interval", "Point": "point"}
MESHERS: dict[str, Callable[..., None]] = {"script": mesh_script, "cad": mesh_cad, "stl": mesh_stl}
_GUESSES = 200  # Empty groups are looked for in so many tags, from 1 on and beyond the last.
model = gmsh.model


def read(path: Path, kind: str, **sizes: float | None) -> Contents:
    """The mesh of a file whose kind the package has already confirmed."""
    # In MSH 1 and 2 each element has its own physical tag, but Gmsh would keep one set for each
    # elementary entity. Swapping the two tags makes the groups the entities.
    gmsh.option.setNumber("Mesh.SwitchElementTags", kind == "old msh")
    gmsh.option.setNumber("Mesh.MedImportGroupsOfNodes", 1)
    if kind in MESHERS:
        MESHERS[kind](path, **sizes)
    else:
        gmsh.merge(str(path))
    dim, is_physical = model.getDimension(), kind in ("msh", "med", "script")
    groups = {entity: _tags(entity, is_physical) for entity in model.getEntities()}
    if kind in ("cad", "stl"):  # Entities of lower dimensions are a by-product of the geometry.
        groups = {entity: tags for entity, tags in groups.items() if entity[0] >= dim - 1}

    node_tags, points, _ = model.mesh.getNodes()
    order = np.argsort(node_tags)
    contents = Contents(points.reshape(-1, 3)[order] * gmsh.option.getNumber("Mesh.ScalingFactor"))
    contents.notes += _missing_partitions(dim)
    unsaved = [tag for d, tag in groups if d == dim and not _has_cells((d, tag))]
    if kind == "msh" and unsaved and not model.getNumberOfPartitions():
        contents.notes.append(
            f"its parts {unsaved} of dimension {dim} have no cells. If they belong to the domain,"
            " mesh them, and put them in a physical group or set Mesh.SaveAll = 1."
        )
    if kind == "stl" and dim == 2:
        contents.notes.append("its surface is not closed, so the domain is that surface itself.")
    if kind == "script" and model.getPhysicalGroups(dim):
        left_out = [entity for entity in groups if entity[0] == dim and not groups[entity]]
        if left_out and not gmsh.option.getNumber("Mesh.SaveAll"):
            groups = {entity: tags for entity, tags in groups.items() if entity not in left_out}
            contents.notes.append(
                f"the parts {[tag for _, tag in left_out]} are in no physical group, and are left"
                " out as Gmsh would leave them out. Set Mesh.SaveAll = 1 to keep them."
            )
    _add_elements(contents, groups, node_tags[order])
    filled = {(e[0], tag) for e, tags in groups.items() if _has_cells(e) for tag in tags}
    # Gmsh lists no group that is empty, but still knows its name.
    last = max((tag for _, tag in filled), default=0)
    guessed = product(range(4), [*range(1, _GUESSES), *range(last, last + _GUESSES)])
    for group in sorted(filled.union(guessed if kind in ("msh", "old msh", "script") else ())):
        if name := _name(group, kind):
            contents.names.append((name, *group))
            if group not in filled:
                contents.notes.append(
                    f"the group {name!r} is empty: it selects nothing that is meshed."
                )
    return contents


def _tags(entity: Entity, is_physical: bool) -> list[int]:
    """Its physical groups, or else its own number. A partition has those of its parent."""
    dim, tag = entity if model.getParent(*entity)[0] < 0 else model.getParent(*entity)
    if dim != entity[0]:  # Such an entity lies between two partitions.
        return []
    if is_physical:
        return [abs(int(group)) for group in model.getPhysicalGroupsForEntity(*entity)]
    return [int(tag)] * (tag > 0)


def _name(group: Entity, kind: str) -> str:
    try:
        if kind != "cad":
            return model.getPhysicalName(*group).strip()
        label = model.getEntityName(*group).rpartition("/")[2]
        return "" if label.startswith("Open CASCADE") else label
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", errors="replace")


def _has_cells(entity: Entity) -> bool:
    return len(model.mesh.getElementTypes(*entity)) > 0


def _missing_partitions(dim: int) -> list[str]:
    count = model.getNumberOfPartitions()
    filled = filter(_has_cells, model.getEntities(dim))
    held = sorted({int(k) for entity in filled for k in model.getPartitions(*entity)})
    if not held or len(held) == count > 1:
        return []
    return [
        f"it holds only the partitions {held} of a mesh, and each cut will count as boundary. To"
        " get the whole, save it with Mesh.PartitionSplitMeshFiles = 0."
    ]


def _add_elements(contents: Contents, groups: dict[Entity, list[int]], node_tags: Any) -> None:
    by_type = defaultdict(list)
    for entity, tags in groups.items():
        types, _, connectivities = model.mesh.getElements(*entity)
        for element, nodes in zip(types, connectivities, strict=True):
            by_type[int(element)].append((nodes, tags))
    for element, pieces in by_type.items():
        name, dim, _, size, reference, _ = model.mesh.getElementProperties(element)
        rows, start = defaultdict(list), 0
        for nodes, tags in pieces:
            for tag in tags:
                rows[tag].append(start + np.arange(len(nodes) // size))
            start += len(nodes) // size
        cells = np.searchsorted(node_tags, np.concatenate([nodes for nodes, _ in pieces]))
        shape = SHAPES.get(name.split()[0], name.split()[0].lower())
        members = {tag: np.concatenate(parts) for tag, parts in rows.items()}
        reference = reference[: size * dim].reshape(size, dim)
        if shape not in ("triangle", "tetrahedron"):
            reference = (reference + 1) / 2
        contents.add(shape, reference, cells.reshape(-1, size), members, {})


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    serve("Gmsh", read)
