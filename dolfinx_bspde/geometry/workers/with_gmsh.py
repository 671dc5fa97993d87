"""Reads a .msh file, or meshes a .geo script, with Gmsh."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from exchange import Contents, limit_resources, serve

SHAPES = {"Line": "interval", "Point": "point"}


def read(path: Path, allowance: int) -> Contents:
    """The mesh in a file whose kind the package has already confirmed."""
    try:
        import gmsh
    except OSError as error:
        raise ImportError(str(error)) from error

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    limit_resources(allowance)
    is_script = path.suffix.lower() == ".geo"
    with path.open("rb") as file:
        # In MSH 2 each element has its own physical tag, but Gmsh would keep one set for each
        # elementary entity. Swapping the two tags makes the groups the entities.
        swapped = not is_script and file.read(64).split()[1].startswith(b"2")
    gmsh.option.setNumber("Mesh.SwitchElementTags", swapped)
    if is_script:  # open and merge would also run a file <path>.opt
        gmsh.parser.parse(str(path))
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()
    else:
        gmsh.merge(str(path))
    model, dim = gmsh.model, gmsh.model.getDimension()
    if is_script and dim > 0 and not len(model.mesh.getElementTypes(dim)):
        model.mesh.generate(dim)
    groups = {
        entity: [entity[1]] * (entity[1] > 0)
        if swapped
        else model.getPhysicalGroupsForEntity(*entity)
        for entity in model.getEntities()
    }
    left_out = []
    if is_script and model.getPhysicalGroups(dim) and not gmsh.option.getNumber("Mesh.SaveAll"):
        left_out = [entity for entity in model.getEntities(dim) if not len(groups[entity])]

    node_tags, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(node_tags)
    contents = Contents(points.reshape(-1, 3)[order])
    sorted_tags = node_tags[order]
    if left_out:
        contents.notes.append(
            f"the parts {[tag for _, tag in left_out]} are in no physical group, and are left out"
            " as Gmsh would leave them out. Set Mesh.SaveAll = 1 to keep them."
        )
    groups = {entity: tags for entity, tags in groups.items() if entity not in left_out}
    for element, pieces in _elements_by_type(model, groups).items():
        name, dim, _, size, reference, _ = gmsh.model.mesh.getElementProperties(element)
        rows, start = defaultdict(list), 0
        for nodes, tags in pieces:
            for tag in tags:
                rows[abs(int(tag))].append(start + np.arange(len(nodes) // size))
            start += len(nodes) // size
        cells = np.searchsorted(sorted_tags, np.concatenate([nodes for nodes, _ in pieces]))
        shape = SHAPES.get(name.split()[0], name.split()[0].lower())
        members = {tag: np.concatenate(parts) for tag, parts in rows.items()}
        reference = reference[: size * dim].reshape(size, dim)
        if shape not in ("triangle", "tetrahedron"):
            reference = (reference + 1) / 2
        contents.add(shape, cells.reshape(-1, size), members, reference.tolist())
    for dim, tag in sorted({(d, abs(int(t))) for (d, _), tags in groups.items() for t in tags}):
        if name := model.getPhysicalName(dim, tag):
            contents.names[name] = (int(dim), tag)
    return contents


def _elements_by_type(model: Any, groups: dict[Any, Any]) -> dict[int, list[tuple[Any, Any]]]:
    pieces = defaultdict(list)
    for entity, tags in groups.items():
        types, _, nodes = model.mesh.getElements(*entity)
        for element, connectivity in zip(types, nodes, strict=True):
            pieces[int(element)].append((connectivity, tags))
    return pieces


if __name__ == "__main__":
    serve(read)
