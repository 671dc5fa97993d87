"""Reads a .msh file, or meshes a .geo script, with Gmsh."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from exchange import Contents, serve

SHAPES = {"Line": "interval", "Point": "point"}


def read(path: Path) -> Contents:
    """The mesh in a file whose kind the package has already confirmed."""
    try:
        import gmsh
    except OSError as error:
        raise ImportError(str(error)) from error

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(path))
    dim = gmsh.model.getDimension()
    if path.suffix.lower() == ".geo" and dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)

    node_tags, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(node_tags)
    contents = Contents(points.reshape(-1, 3)[order])
    sorted_tags = node_tags[order]
    for element, pieces in _elements_by_type(gmsh.model).items():
        name, dim, _, size, reference, _ = gmsh.model.mesh.getElementProperties(element)
        rows, start = defaultdict(list), 0
        for nodes, tags in pieces:
            for tag in tags:
                rows[abs(int(tag))].append(start + np.arange(len(nodes) // size))
            start += len(nodes) // size
        cells = np.searchsorted(sorted_tags, np.concatenate([nodes for nodes, _ in pieces]))
        shape = SHAPES.get(name.split()[0], name.split()[0].lower())
        groups = {tag: np.concatenate(parts) for tag, parts in rows.items()}
        reference = reference[: size * dim].reshape(size, dim)
        if shape not in ("triangle", "tetrahedron"):
            reference = (reference + 1) / 2
        contents.add(shape, cells.reshape(-1, size), groups, reference.tolist())
    for dim, tag in gmsh.model.getPhysicalGroups():
        if name := gmsh.model.getPhysicalName(dim, tag):
            contents.names[name] = (int(dim), int(tag))
    return contents


def _elements_by_type(model: Any) -> dict[int, list[tuple[Any, Any]]]:
    pieces = defaultdict(list)
    for entity in model.getEntities():
        types, _, nodes = model.mesh.getElements(*entity)
        for element, connectivity in zip(types, nodes, strict=True):
            pieces[int(element)].append((connectivity, model.getPhysicalGroupsForEntity(*entity)))
    return pieces


if __name__ == "__main__":
    serve(read)
