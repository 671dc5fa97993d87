"""Groups of cells and facets, which may overlap, and their look-up by tag or name."""

from numbers import Integral

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from ..support.arrays import Array
from ..support.errors import InputError, InputTypeError
from ..support.parallel import total
from ..support.validation import instance
from .serial import Name

type Groups = dict[int, Array]
"""The local entities of one dimension that each tag holds. All ranks have the same keys."""


class GroupedMeshData(MeshData):
    """`MeshData` with every group and name: its own give an entity one tag, a name one group."""

    groups: dict[int, Groups]
    names: list[Name]

    def __repr__(self) -> str:
        topology, parts = self.mesh.topology, []
        for dim, kind in [(topology.dim, "cell"), (topology.dim - 1, "facet")]:
            parts += (
                [f", {kind} tags {_listed(self, dim, self.groups[dim])}"]
                if self.groups.get(dim)
                else []
            )
        cells = f"{topology.index_map(topology.dim).size_global} {topology.cell_type.name} cells"
        return f"MeshData({cells} of order {self.mesh.geometry.cmaps[0].degree}{''.join(parts)})"


def tagged_mesh(mesh: Mesh, groups: dict[int, Groups], names: list[Name]) -> MeshData:
    """`MeshData` in which an entity has its smallest group's tag, a name its highest dimension."""
    tags: list[MeshTags | None] = []
    for codim, name in enumerate(("cell_tags", "facet_tags", "ridge_tags", "peak_tags")):
        dim = mesh.topology.dim - codim
        tags.append(_meshtags(mesh, dim, groups[dim], name) if groups.get(dim) else None)
    ascending = sorted(names, key=lambda name: name.dim)
    data = GroupedMeshData(mesh, *tags, {n.text: PhysicalGroup(n.dim, n.tag) for n in ascending})
    data.groups, data.names = groups, names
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


def with_own_tags(data: MeshData, cell_tags: object, facet_tags: object) -> MeshData:
    """The mesh with the user's `MeshTags`, if any, in place of its own. Collective."""
    if cell_tags is None and facet_tags is None:
        return data
    mesh, top = data.mesh, data.mesh.topology.dim
    groups = {dim: groups_of(data, dim) for dim in range(top + 1)}
    for name, tags, dim in [("cell_tags", cell_tags, top), ("facet_tags", facet_tags, top - 1)]:
        if tags is None:
            continue
        tags = instance(name, tags, MeshTags, "MeshTags, as from dolfinx.mesh.meshtags")
        if tags.dim != dim or tags.topology.index_map(top) is not mesh.topology.index_map(top):
            raise InputError(
                f"{name} must mark entities of dimension {dim} of this very mesh. These have"
                f" dimension {tags.dim}{', and belong to another mesh' * (tags.dim == dim)}."
            )
        groups[dim] = _as_groups(mesh, tags)
    return tagged_mesh(mesh, groups, names_of(data))


def groups_of(data: MeshData, dim: int) -> Groups:
    """The groups of one dimension. Collective."""
    if hasattr(data, "groups"):
        return data.groups.get(dim, {})
    tags = data[1 + data.mesh.topology.dim - dim]
    return {} if tags is None else _as_groups(data.mesh, tags)


def _as_groups(mesh: Mesh, tags: MeshTags) -> Groups:
    values = set().union(*mesh.comm.allgather(np.unique(tags.values).tolist()))
    return {int(tag): tags.indices[tags.values == tag] for tag in sorted(values)}


def _listed(data: MeshData, dim: int, groups: Groups) -> str:
    labels = {n.tag: f"{n.tag} ({n.text!r})" for n in reversed(names_of(data)) if n.dim == dim}
    return ", ".join(labels.get(tag, str(tag)) for tag in sorted(groups))


def names_of(data: MeshData) -> list[Name]:
    """Those of `physical_groups`, which a user may add to, and those that it has no room for."""
    listed = [Name(text, *map(int, group)) for text, group in (data.physical_groups or {}).items()]
    return list(dict.fromkeys([*listed, *getattr(data, "names", [])]))


def named(data: MeshData, text: str) -> list[Name]:
    """The groups of this name, or else of this name in another letter case."""
    alike = [name for name in names_of(data) if name.text.casefold() == text.casefold()]
    exact = {name.dim for name in alike if name.text == text}
    return [name for name in alike if name.text == text or name.dim not in exact]


def group_dims(data: MeshData, text: str) -> set[int]:
    """The dimensions in which there is a group of this name."""
    return {name.dim for name in named(data, text)}


def find_group(data: MeshData, dim: int, key: object, option: str) -> Array:
    """The local entities with a tag or group name, which the user gave in `option`. Collective."""
    groups = groups_of(data, dim)
    if isinstance(key, str):
        tags = sorted({name.tag for name in named(data, key) if name.dim == dim})
        if len(held := [groups[tag] for tag in tags if tag in groups]):
            return np.unique(np.concatenate(held))
        if tags:
            raise InputError(
                f"{option} names the group {key!r}, which is empty: it holds no part of any cell."
                " Check what it selects, and embed that; in Gmsh, with BooleanFragments."
            )
    elif isinstance(key, Integral) and not isinstance(key, bool) and int(key) in groups:
        return groups[int(key)]
    kind = "cell" if dim == data.mesh.topology.dim else "facet"
    known = _listed(data, dim, groups)
    node_sets = [n.text for n in names_of(data) if n.dim == 0 < dim and kind == "facet"]
    if not (known or node_sets):
        known = f"none. Pass the MeshData from read_mesh, not its .mesh; or your own {kind}_tags="
    raise InputError(
        f"{option} names the unknown {kind} tag or group {key!r}. Known {kind} tags:"
        f" {known or 'none'}." + f" Known sets of nodes: {node_sets}." * bool(node_sets)
    )
