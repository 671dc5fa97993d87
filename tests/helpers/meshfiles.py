"""Makes small mesh files of the kinds that users bring."""

from contextlib import contextmanager

import gmsh
import meshio
import numpy as np


@contextmanager
def gmsh_model():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh.model
    finally:
        gmsh.finalize()


def write_box(path, dim=2, recombined=(), groups=True, **options):
    """The unit square or cube in two halves, with overlapping groups. Options are Gmsh's Mesh.*."""
    with gmsh_model() as model:
        if dim == 2:
            halves = [model.occ.addRectangle(x, 0, 0, 0.5, 1) for x in (0, 0.5)]
        else:
            halves = [model.occ.addBox(x, 0, 0, 0.5, 1, 1) for x in (0, 0.5)]
        model.occ.fragment([(dim, halves[0])], [(dim, halves[1])])
        model.occ.synchronize()
        if groups:
            west = model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 1.1, dim - 1)
            skin = model.getBoundary(model.getEntities(dim), oriented=False)
            model.addPhysicalGroup(dim, halves, 1, "all")
            model.addPhysicalGroup(dim, halves[:1], 2, "côté gauche")
            model.addPhysicalGroup(dim - 1, [tag for _, tag in skin], 3, "skin")
            model.addPhysicalGroup(dim - 1, [tag for _, tag in west], 4, "west")
        for half in recombined:
            model.mesh.setRecombine(2, half)
        if dim == 3 and recombined:
            model.mesh.setTransfiniteAutomatic()
        for name, value in ({"MeshSizeMax": 0.125 if dim == 2 else 0.25} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model.mesh.generate(dim)
        gmsh.write(str(path))
    return path


def grid(cells=8):
    """Points and triangles of the unit square."""
    x, y = np.mgrid[0 : 1 : (cells + 1) * 1j, 0 : 1 : (cells + 1) * 1j]
    corner = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)[:-1, :-1].reshape(-1, 1)
    triangles = np.r_[
        corner + np.array([0, cells + 1, cells + 2]), corner + np.array([0, cells + 2, 1])
    ]
    return np.c_[x.ravel(), y.ravel(), 0 * x.ravel()], triangles


def write_grid(path, points=None, triangles=None, tag_name="material", **options):
    """The square through meshio, with tag 1 left of x = 1/2 and tag 2 right of it."""
    points = grid()[0] if points is None else points
    triangles = grid()[1] if triangles is None else triangles
    tags = 1 + (np.arange(len(triangles)) % 64 >= 32).astype(np.int32)
    mesh = meshio.Mesh(points, [("triangle", triangles)], cell_data={tag_name: [tags]})
    meshio.write(path, mesh, **options)
    return path
