"""From a file's groups to groups of one dimension each, with tags that DOLFINx can hold."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .mesh_file import Group
from .node_sets import NodeSets
from .raw_mesh import NO_CORNER, Indices, RawGroup, RawMesh, join
from .topology import Topology

_MAX_TAG = np.iinfo(np.int32).max
_ENTITY = ("vertex", "edge", "cell")


@dataclass
class _Part:
    """The members of a group that have one dimension."""

    group: RawGroup
    members: list[Indices]
    is_by_product: bool = False


def build_groups(
    raw: RawMesh, topology: Topology, curved: Indices, warnings: list[str]
) -> list[Group]:
    """The groups by rising dimension; what had to be dropped or changed goes to `warnings`."""
    parts: tuple[list[_Part], ...] = ([], [], [])
    for group in raw.groups:
        elements = _elements_in_mesh(group, topology, warnings)
        for dim in np.unique(topology.dims[elements]):
            parts[dim].append(_Part(group, topology.rows(elements[topology.dims[elements] == dim])))

    # Edges that the file lists under a name are more exact than those its node set implies.
    named_edges = {part.group.name for part in parts[1]} - {None}
    cells = {part.group.name: part for part in parts[2]}
    cells.pop(None, None)
    if node_sets := [
        p for p in parts[0] if p.group.is_node_set and p.group.name not in named_edges
    ]:
        finder = NodeSets(topology, raw.points, curved)
        for part in node_sets:
            parts[1].extend(_edges(part, cells.get(part.group.name), finder, topology, warnings))

    groups = [group for dim in range(3) for group in _with_tags(parts[dim], dim, warnings)]
    if raw.supplements:
        groups = _supplemented(groups, raw, topology, NodeSets(topology, raw.points, curved))
    for (name, dim), count in Counter((group.name, group.dim) for group in groups).items():
        if name is not None and count > 1:
            warnings.append(
                f"{count} {_ENTITY[dim]} groups are named {name!r}, and the name finds only "
                "the last; use their tags, or rename them"
            )
    return groups


def _elements_in_mesh(group: RawGroup, topology: Topology, warnings: list[str]) -> Indices:
    elements = np.unique(topology.original[group.elements])
    kept = elements[topology.in_mesh[elements]]
    # A node set holds mid-side nodes as a matter of course.
    if len(kept) < len(elements) and not (group.is_node_set and kept.size):
        warnings.append(
            f"dropped {len(elements) - len(kept)} of the {len(elements)} members of group "
            f"{_label(group)}: they are not edges or vertices of any cell; embed them in the "
            "surface and remesh"
        )
    elif not elements.size:
        warnings.append(f"dropped group {_label(group)}, which has no members in the mesh")
    return kept


def _edges(
    vertices: _Part, cells: _Part | None, finder: NodeSets, topology: Topology, warnings: list[str]
) -> list[_Part]:
    """The edges of a node set, if it has any. `cells` are those of the same name.

    Abaqus/CAE writes every set as nodes and as the elements that they touch. It is a region if the
    nodes are all of the cells' corners, and else a line with the cells beside it.
    """
    group = vertices.group
    boundary, walls, doubtful = finder.edges(np.unique(topology.corners[group.elements, 0]))
    corners = join([rows.ravel() for rows in cells.members]) if cells else np.array([NO_CORNER])
    is_region = bool(np.isin(corners, vertices.members[0]).all())
    if doubtful.size and not is_region:
        warnings.append(
            f"{len(doubtful)} inner node(s) of set {_label(group)} are corners of cells that the "
            "set fills, so their edges were not taken for walls; if they are, list them as a "
            "surface or as beam elements"
        )
    edges = boundary if is_region else join([boundary, walls])
    if not edges.size:
        return []
    if cells:
        cells.is_by_product = not is_region
    group = replace(group, is_inferred=group.is_inferred or not boundary.size)
    return [_Part(group, [topology.vertex_of_node[topology.edges[edges]]], is_region)]


def _supplemented(
    groups: list[Group], raw: RawMesh, topology: Topology, finder: NodeSets
) -> list[Group]:
    """Add `raw.supplements` to the groups of their names, or else as groups with the next tags."""
    groups = list(groups)
    places = {(group.name, group.dim): index for index, group in enumerate(groups)}
    taken = [{group.tag for group in groups if group.dim == dim} for dim in range(2)]
    spare = [_spare_tags(tags, len(raw.supplements)) for tags in taken]
    for name, sets in raw.supplements.items():
        sets = [np.unique(nodes[topology.vertex_of_node[nodes] >= 0]) for nodes in sets]
        edges = join([join([*finder.edges(nodes)[:2]]) for nodes in sets if nodes.size])
        for dim, nodes in enumerate([join(sets)[:, None], topology.edges[edges]]):
            rows = topology.vertex_of_node[nodes]
            if (index := places.get((name, dim))) is not None:
                rows = np.unique(np.vstack([rows, *groups[index].members]), axis=0)
                groups[index] = replace(groups[index], members=[rows])
            elif rows.size:
                groups.append(Group(name, dim, next(spare[dim]), [np.unique(rows, axis=0)], False))
    return sorted(groups, key=lambda group: group.dim)


def _spare_tags(taken: Collection[int], count: int) -> Iterator[int]:
    """Tags after those that are taken, if there is room for so many, and else between them."""
    start = max(taken, default=0) + 1
    first = start if start + count <= _MAX_TAG else 1
    return (tag for tag in range(first, _MAX_TAG) if tag not in taken)


def _with_tags(parts: list[_Part], dim: int, warnings: list[str]) -> list[Group]:
    """Keep the file's numbers where possible, and number the other groups after them."""
    parts = sorted(parts, key=lambda part: part.group.is_inferred)
    owners: dict[int, int] = {}
    for index, part in enumerate(parts):
        if part.group.tag is not None and 0 <= part.group.tag <= _MAX_TAG:
            owners.setdefault(part.group.tag, index)
    tags = {index: tag for tag, index in owners.items()}
    spare = _spare_tags(owners, len(parts))

    groups = []
    for index, part in enumerate(parts):
        tag = tags[index] if index in tags else next(spare)
        # A node set's number is that of its vertices, and passes to its edges only if it is free.
        if part.group.tag not in (None, tag) and not (part.group.is_node_set and dim == 1):
            warnings.append(
                f"{_ENTITY[dim]} marker {part.group.tag} was renumbered to {tag}, because tags "
                "must be distinct, non-negative 32-bit integers"
            )
        groups.append(Group(part.group.name, dim, tag, part.members, part.is_by_product))
    return groups


def _label(group: RawGroup) -> str:
    return str(group.tag) if group.name is None else repr(group.name)
