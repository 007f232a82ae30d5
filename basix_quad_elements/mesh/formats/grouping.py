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
class _Subgroup:
    """The members of a group that have one dimension."""

    group: RawGroup
    members: list[Indices]
    is_by_product: bool = False


def build_groups(
    raw: RawMesh, topology: Topology, curved: Indices, warnings: list[str]
) -> list[Group]:
    """The groups by rising dimension; what had to be dropped or changed goes to `warnings`."""
    subgroups: tuple[list[_Subgroup], ...] = ([], [], [])
    for group in raw.groups:
        elements = _elements_in_mesh(group, topology, warnings)
        for dim in np.unique(topology.dims[elements]):
            subgroups[dim].append(
                _Subgroup(group, topology.rows(elements[topology.dims[elements] == dim]))
            )

    # Edges that the file lists under a name are more exact than those its node set implies.
    named_edges = {each.group.name for each in subgroups[1]} - {None}
    cells = {each.group.name: each for each in subgroups[2]}
    cells.pop(None, None)
    if node_sets := [
        p for p in subgroups[0] if p.group.is_node_set and p.group.name not in named_edges
    ]:
        finder = NodeSets(topology, raw.points, curved)
        for each in node_sets:
            subgroups[1].extend(
                _edges(each, cells.get(each.group.name), finder, topology, warnings)
            )

    groups = [group for dim in range(3) for group in _with_tags(subgroups[dim], dim, warnings)]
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
    vertices: _Subgroup,
    cells: _Subgroup | None,
    finder: NodeSets,
    topology: Topology,
    warnings: list[str],
) -> list[_Subgroup]:
    """The edges of a node set, if it has any. `cells` are those of the same name.

    Abaqus/CAE writes every set as nodes and as the elements that they touch. It is a region if the
    nodes are all of the cells' corners, and else a line with the cells beside it.
    """
    group = vertices.group
    boundary, interior, ambiguous = finder.edges(np.unique(topology.corners[group.elements, 0]))
    corners = join([rows.ravel() for rows in cells.members]) if cells else np.array([NO_CORNER])
    is_region = bool(np.isin(corners, vertices.members[0]).all())
    if ambiguous.size and not is_region:
        warnings.append(
            f"{len(ambiguous)} inner node(s) of set {_label(group)} are corners of cells that the "
            "set fills, so their edges were not taken for line supports (walls); if they are, "
            "list them as a surface or as beam elements"
        )
    edges = boundary if is_region else join([boundary, interior])
    if not edges.size:
        return []
    if cells:
        cells.is_by_product = not is_region
    group = replace(group, is_inferred=group.is_inferred or not boundary.size)
    return [_Subgroup(group, [topology.vertex_of_node[topology.edges[edges]]], is_region)]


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


def _with_tags(subgroups: list[_Subgroup], dim: int, warnings: list[str]) -> list[Group]:
    """Keep the file's numbers where possible, and number the other groups after them."""
    subgroups = sorted(subgroups, key=lambda each: each.group.is_inferred)
    owners: dict[int, int] = {}
    for index, each in enumerate(subgroups):
        if each.group.tag is not None and 0 <= each.group.tag <= _MAX_TAG:
            owners.setdefault(each.group.tag, index)
    tags = {index: tag for tag, index in owners.items()}
    spare = _spare_tags(owners, len(subgroups))

    groups = []
    for index, each in enumerate(subgroups):
        tag = tags[index] if index in tags else next(spare)
        # A node set's number is that of its vertices, and passes to its edges only if it is free.
        if each.group.tag not in (None, tag) and not (each.group.is_node_set and dim == 1):
            warnings.append(
                f"{_ENTITY[dim]} marker {each.group.tag} was renumbered to {tag}, because tags "
                "must be distinct, non-negative 32-bit integers"
            )
        groups.append(Group(each.group.name, dim, tag, each.members, each.is_by_product))
    return groups


def _label(group: RawGroup) -> str:
    return str(group.tag) if group.name is None else repr(group.name)
