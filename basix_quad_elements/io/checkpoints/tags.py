"""A mesh's tags and named groups in a checkpoint."""

from itertools import chain
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from basix_quad_elements.io.checkpoints.archive import Archive
from basix_quad_elements.io.checkpoints.header import listed, require_distinct, typed
from basix_quad_elements.io.checkpoints.limits import TAGS_PER_ENTITY, LimitError
from basix_quad_elements.io.checkpoints.mesh_checks import require_edges
from basix_quad_elements.io.checkpoints.meshes import stored_cells
from basix_quad_elements.io.checkpoints.numbering import Numbering, gathered
from basix_quad_elements.mesh.exchange import pair_keys
from basix_quad_elements.mesh.groups import NamedGroups
from basix_quad_elements.mesh.parts import edge_vertices, is_true_entity
from basix_quad_elements.mesh.tags import NamedTag, Tagged, distribute_tags, memberships
from basix_quad_elements.parallel import from_owners, local_size

#: The fields of `MeshData` that hold tags.
_ROLES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def store_tags(archive: Archive, numbering: Numbering, data: MeshData) -> None:
    """Add tags and groups to an archive. Collective."""
    archive.header["tags"] = []
    for i, (tags, roles) in enumerate(_roles_of_tags(data).items()):
        archive.header["tags"].append({"name": tags.name, "dim": tags.dim, "roles": roles})
        entities, values = _true_memberships(data.mesh, tags)
        rows = np.column_stack([_numbers(numbering, tags.dim, entities), values.astype(np.int64)])
        rows = np.unique(gathered(data.mesh.comm, rows), axis=0)
        archive.arrays[f"tags/{i}/entities"] = rows[:, :-1]
        archive.arrays[f"tags/{i}/values"] = rows[:, -1].astype(np.int32)
    groups = data.physical_groups or {}
    archive.header["groups"] = [_described(name, group) for name, group in groups.items()]


def check_stored_tags(archive: Archive, edges: NDArray[np.uint64]) -> None:
    """Raise unless the tags of a whole archive fit its mesh, whose edges have some keys."""
    entries = listed(archive.header, "tags", dict)
    roles = [listed(entry, "roles", str) for entry in entries]
    require_distinct(chain(*roles), "sets of tags have the role")
    for i, entry in enumerate(entries):
        name, dim = typed(entry, "name", str), typed(entry, "dim", int)
        name.encode()  # DOLFINx takes only what UTF-8 can hold
        if dim not in range(3) or not roles[i] or not set(roles[i]) <= set(_ROLES):
            raise ValueError(f"it has unknown tags, {entry!r:.200}")
        keys = _entity_keys(archive, f"tags/{i}/entities", dim, edges)
        archive.checked(f"tags/{i}/values", np.int32, len(keys))
        if (most := np.unique_counts(keys).counts.max(initial=0)) > TAGS_PER_ENTITY:
            raise LimitError(
                f"one entity has {most} of the tags {name!r}, and the limit is {TAGS_PER_ENTITY}"
            )
    names = (entry["name"] for entry in listed(archive.header, "groups", dict))
    require_distinct(names, "groups are named")
    _groups(archive)


def restore_tags(archive: Archive, mesh: Mesh) -> MeshData:
    """The mesh of an archive with its tags and groups. Collective."""
    by_role: dict[str, MeshTags] = {}
    for i, entry in enumerate(archive.header["tags"]):
        entities, values = (archive.arrays[f"tags/{i}/{name}"] for name in ("entities", "values"))
        dim = entry["dim"]
        tagged = (
            _tagged_cells(archive, entities[:, 0], values) if dim == 2 else [(entities, values)]
        )
        by_role |= dict.fromkeys(entry["roles"], distribute_tags(mesh, dim, tagged, entry["name"]))
    return MeshData(mesh, *map(by_role.get, _ROLES), _groups(archive))


def _entity_keys(
    archive: Archive, name: str, dim: int, edges: NDArray[np.uint64]
) -> NDArray[np.integer]:
    """A number for each row of a table of entities, all of which the mesh must have."""
    cells = stored_cells(archive).values()
    count = sum(map(len, cells)) if dim == 2 else len(archive.arrays["points"])
    entities = archive.indices(name, range(count), None, 2 if dim == 1 else 1)
    if dim == 1:
        require_edges(name, entities, edges)
        return pair_keys(entities)
    if dim == 0 and not np.any([np.isin(entities, rows) for rows in cells], axis=0).all():
        raise ValueError(f"{name} has a vertex that is in no cell")
    return entities[:, 0]


def _roles_of_tags(data: MeshData) -> dict[MeshTags, list[str]]:
    """Each set of tags once, though `read_mesh` gives that of the vertices two roles."""
    roles: dict[MeshTags, list[str]] = {}
    for role in _ROLES:
        if (tags := getattr(data, role)) is not None:
            roles.setdefault(tags, []).append(role)
    return roles


def _true_memberships(mesh: Mesh, tags: MeshTags) -> tuple[NDArray[np.int32], NDArray[np.integer]]:
    """Leave out what integrals ignore: ghosts that their owner tags, and all but true entities."""
    entities, values = memberships(tags)
    index_map = mesh.topology.index_map(tags.dim)
    is_tagged = np.zeros(local_size(index_map), dtype=np.int32)
    is_tagged[entities] = 1
    ignored = from_owners(index_map, is_tagged) > 0
    ignored[: index_map.size_local] = False
    ignored |= ~is_true_entity(mesh, tags.dim)
    return entities[~ignored[entities]], values[~ignored[entities]]


def _numbers(numbering: Numbering, dim: int, entities: NDArray[np.int32]) -> NDArray[np.int64]:
    """The number of each vertex or cell, or those of each edge's ends."""
    if dim == 1:
        return np.sort(numbering.vertices[edge_vertices(numbering.mesh)[entities]], axis=1)
    return (numbering.cells if dim else numbering.vertices)[entities]


def _tagged_cells(
    archive: Archive, numbers: NDArray[np.int64], values: NDArray[np.int32]
) -> Tagged:
    tagged, start = [], 0
    for cells in stored_cells(archive).values():
        inside = (start <= numbers) & (numbers < start + len(cells))
        tagged.append((cells[numbers[inside] - start], values[inside]))
        start += len(cells)
    return tagged


def _described(name: str, group: PhysicalGroup) -> dict[str, Any]:
    dim, tag = group
    entry = {"name": name, "dim": int(dim), "tag": int(tag)}
    if isinstance(tag, NamedTag):
        entry["by_dim"] = {str(dim): int(number) for dim, number in tag.by_dim.items()}
    return entry


def _groups(archive: Archive) -> NamedGroups:
    groups = NamedGroups()
    for entry in archive.header["groups"]:
        tag = typed(entry, "tag", int)
        if "by_dim" in entry:
            tag = NamedTag(tag)
            by_dim = typed(entry, "by_dim", dict)
            tag.by_dim = {int(dim): typed(by_dim, dim, int) for dim in by_dim}
        groups[entry["name"]] = PhysicalGroup(typed(entry, "dim", int), tag)
    return groups
