"""Groups of cells and facets, which may overlap, and their look-up by tag or name."""

from numbers import Integral

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from ..support.arrays import Array
from ..support.errors import InputError, InputTypeError
from ..support.parallel import total

type Groups = dict[int, Array]
"""The local entities of one dimension that each tag holds. All ranks have the same keys."""


class GroupedMeshData(MeshData):
    """`MeshData` that also keeps each group whole, as `MeshTags` give an entity only one tag."""

    groups: dict[int, Groups]


def tagged_mesh(mesh: Mesh, groups: dict[int, Groups], names: dict[str, PhysicalGroup]) -> MeshData:
    """`MeshData` in whose `MeshTags` an entity of several groups has the tag of the smallest."""
    tags: list[MeshTags | None] = []
    for codim, name in enumerate(("cell_tags", "facet_tags", "ridge_tags", "peak_tags")):
        dim = mesh.topology.dim - codim
        tags.append(_meshtags(mesh, dim, groups[dim], name) if groups.get(dim) else None)
    data = GroupedMeshData(mesh, *tags, names)
    data.groups = groups
    return data


def _meshtags(mesh: Mesh, dim: int, groups: Groups, name: str) -> MeshTags:
    own = mesh.topology.index_map(dim).size_local
    sizes = total(mesh.comm, np.array([np.count_nonzero(e < own) for e in groups.values()]))
    smallest_first = [tag for _, tag in sorted(zip(sizes, groups, strict=True))]
    values = np.concatenate([np.full(len(groups[tag]), tag) for tag in smallest_first])
    listed = np.concatenate([groups[tag] for tag in smallest_first])
    entities, first = np.unique(listed, return_index=True)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities, values[first].astype(np.int32))
    tags.name = name
    return tags


def as_mesh_data(mesh: Mesh | MeshData) -> MeshData:
    """A bare mesh as `MeshData` with no tags."""
    if isinstance(mesh, MeshData):
        return mesh
    if not isinstance(mesh, Mesh):
        raise InputTypeError(
            f"mesh must be a DOLFINx Mesh or MeshData, not {type(mesh).__name__}. Open a file with"
            " read_mesh(path, comm)."
        )
    return MeshData(mesh, None, None, None, None, {})


def groups_of(data: MeshData, dim: int) -> Groups:
    """The groups of one dimension. Collective."""
    if hasattr(data, "groups"):
        return data.groups.get(dim, {})
    tags = data[1 + data.mesh.topology.dim - dim]
    if tags is None:
        return {}
    values = set().union(*data.mesh.comm.allgather(np.unique(tags.values).tolist()))
    return {tag: tags.find(tag) for tag in sorted(values)}


def group_dim(data: MeshData, name: str) -> int | None:
    """The dimension of a named group, if there is one."""
    return (data.physical_groups or {}).get(name, (None,))[0]


def find_group(data: MeshData, dim: int, key: object, option: str) -> Array:
    """The local entities with a tag or group name, which the user gave in `option`. Collective."""
    groups = groups_of(data, dim)
    names = {name: tag for name, (d, tag) in (data.physical_groups or {}).items() if d == dim}
    tag = names.get(key) if isinstance(key, str) else key
    if isinstance(tag, Integral) and not isinstance(tag, bool) and int(tag) in groups:
        return groups[int(tag)]
    kind = "cell" if dim == data.mesh.topology.dim else "facet"
    labels = {tag: f"{tag} ({name!r})" for name, tag in names.items()}
    known = ", ".join(labels.get(tag, str(tag)) for tag in sorted(groups))
    raise InputError(
        f"{option} names the unknown {kind} tag or group {key!r}. Known {kind} tags: "
        + (f"{known}." if known else "none. Pass the MeshData from read_mesh, not its .mesh.")
    )
