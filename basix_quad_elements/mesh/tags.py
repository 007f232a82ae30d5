"""Mesh tags for groups that may overlap."""

from collections import Counter
from typing import Any

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from basix_quad_elements.mesh.parts import HALVES, cell_entities, is_mixed
from basix_quad_elements.parallel import local_size, summed

#: Entities, as rows of indices into the points that a mesh was built from, and a tag for each.
Tagged = list[tuple[NDArray[np.int64], NDArray[np.int32]]]
#: A group can be given a second tag, below `ALIAS_LIMIT`, by also tagging its members with that tag
#: plus `ALIAS`. `find` answers to it, and `values` never shows it.
ALIAS, ALIAS_LIMIT = -(2**31), 2**30


class NamedTag(int):
    """The tag of a name that serves several dimensions, and may have another number in each.

    Attributes:
        by_dim: Those numbers, by dimension. `GroupTags.find` takes the one that is its own.
    """

    by_dim: dict[int, int]


class GroupTags(MeshTags):
    """Tags under which an entity can be in several groups.

    `find`, and so `dx(tag)`, sees every member. `values` holds each entity's smallest group.
    """

    def __init__(
        self, mesh: Mesh, dim: int, entities: NDArray[np.int32], tags: NDArray[np.int32]
    ) -> None:
        owned = entities < mesh.topology.index_map(dim).size_local
        counts = zip(*np.unique(tags[owned], return_counts=True), strict=True)
        sizes = mesh.comm.allreduce(Counter(dict(counts)))
        distinct, inverse = np.unique(tags, return_inverse=True)
        group_sizes = np.array([sizes[tag] for tag in distinct])[inverse]
        is_alias = tags < ALIAS + ALIAS_LIMIT
        order = np.lexsort((tags, group_sizes, is_alias, entities))
        self.entities, self.tags = entities[order], tags[order]
        self._found_by = np.where(is_alias, tags.astype(np.int64) - ALIAS, tags)[order]
        indices, first = np.unique(self.entities, return_index=True)
        super().__init__(dolfinx.mesh.meshtags(mesh, dim, indices, self.tags[first])._cpp_object)

    def find(self, value: int) -> NDArray[np.int32]:
        """The entities in a group."""
        if isinstance(value, NamedTag):
            value = value.by_dim.get(self.dim, value)
        return self.entities[self._found_by == value]


def tags_in(data: MeshData) -> list[MeshTags]:
    """Each set of tags once, though `read_mesh` gives that of the vertices two roles."""
    roles = data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags
    return list(dict.fromkeys(tags for tags in roles if tags is not None))


def tag_keys(entities: NDArray[np.integer], tags: NDArray[np.integer]) -> NDArray[np.int64]:
    """One number for each pair: the entity in its upper 32 bits, and the tag in the lower."""
    return entities.astype(np.int64) << 32 | tags.astype(np.uint32)


def memberships(tags: MeshTags) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Every pair of an entity and one of its tags."""
    return (
        (tags.entities, tags.tags) if isinstance(tags, GroupTags) else (tags.indices, tags.values)
    )


def group_borders(mesh: Mesh, cell_tags: MeshTags) -> NDArray[np.bool_]:
    """Which edges lie between two cells that are not in the same groups. Collective."""
    cells, tags = memberships(cell_tags)
    edges = cell_entities(mesh, 1)[: mesh.topology.index_map(2).size_local]
    # A cell's groups are known by a sum of hashes, for which this is SplitMix64's mixing step.
    hashes = (tags.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ hashes >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = np.zeros(local_size(mesh.topology.index_map(2)), dtype=np.uint64)
    np.add.at(keys, cells, hashes)
    mine = np.repeat(keys[: len(edges)] >> np.uint64(34), edges.shape[1]).astype(np.int64)
    sums = np.zeros((local_size(mesh.topology.index_map(1)), 3), dtype=np.int64)
    for power in range(3):
        np.add.at(sums[:, power], edges.ravel(), mine**power)
    # The variance of the keys beside an edge is zero only if they are equal.
    count, total, squares = summed(mesh.topology.index_map(1), sums).T
    return np.asarray(count * squares != total**2)


def check_tags(data: MeshData) -> None:
    """Refuse tags that `distribute_tags` could not carry to another mesh as they are."""
    for tags in tags_in(data):
        if tags.topology is not data.mesh.topology._cpp_object:
            raise ValueError(f"the tags {tags.name!r} belong to another mesh")
        with np.errstate(invalid="ignore"):
            inexact = tags.values[tags.values != tags.values.astype(np.int32)]
        if len(inexact):
            raise ValueError(
                f"the tags {tags.name!r} must be 32-bit integers, got {inexact[0]}; "
                "store other numbers as a function"
            )


def distribute_tags(mesh: Mesh, dim: int, tagged: Tagged, name: str) -> GroupTags:
    """Tag a newly built mesh. Any rank may list any entity."""
    width = mesh.ufl_cell().num_vertices if dim == 2 else dim + 1
    all_rows, all_tags = [np.zeros((0, width), np.int64)], [np.zeros(0, np.int32)]
    for rows, tags in tagged:
        halved = is_mixed(mesh) and rows.shape[1] == 4
        all_rows.append(rows[:, HALVES].reshape(-1, 3) if halved else rows)
        all_tags.append(np.repeat(tags, 1 + halved).astype(np.int32))
    entities, values = _distribute(mesh, dim, np.vstack(all_rows), np.concatenate(all_tags))
    pairs = np.unique(tag_keys(entities, values))
    result = GroupTags(mesh, dim, (pairs >> 32).astype(np.int32), pairs.astype(np.int32))
    result.name = name
    return result


def distribute_rows(
    mesh: Mesh, edges: NDArray[np.int64], rows: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Bring a row of numbers to each of some edges of a newly built mesh. The others get NaN."""
    mesh.topology.create_entities(1)
    table = np.full((local_size(mesh.topology.index_map(1)), rows.shape[1]), np.nan)
    for column, values in zip(table.T, rows.T, strict=True):
        entities, values = _distribute(mesh, 1, edges, np.ascontiguousarray(values))
        column[entities] = values
    return table


def _distribute(
    mesh: Mesh, dim: int, rows: NDArray[np.int64], values: NDArray[Any]
) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Find the entities on this rank that any rank lists by their points, with their values."""
    mesh.topology.create_connectivity(dim, 0)
    mesh.topology.create_connectivity(dim, 2)
    # DOLFINx's Python wrapper assumes that the mesh uses every point of its input, and crashes.
    geometry = mesh.geometry
    num_points = max(mesh.comm.allgather(geometry.input_global_indices.max(initial=0))) + 1
    vertices, values = dolfinx.cpp.io.distribute_entity_data(
        mesh.topology._cpp_object,
        geometry.input_global_indices,
        num_points,
        geometry.cmaps[0].create_dof_layout(),
        geometry.dofmaps[0],
        dim,
        np.ascontiguousarray(rows),
        values,
    )

    # DOLFINx keeps one row for each entity, so overlapping groups take several passes.
    entities = np.full(len(values), -1, dtype=np.int32)
    while len(left := np.flatnonzero(entities < 0).astype(np.int32)):
        lists = dolfinx.graph.adjacencylist(vertices[left].astype(np.int32))
        found = dolfinx.mesh.meshtags_from_entities(mesh, dim, lists, left)
        if len(found.indices) == 0:
            break
        entities[found.values] = found.indices
    return entities[entities >= 0], values[entities >= 0]
