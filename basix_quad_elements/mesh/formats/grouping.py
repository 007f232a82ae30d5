"""From a file's groups to groups of one dimension each, with tags that DOLFINx can hold."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from .mesh_file import Group
from .raw_mesh import Indices, RawGroup
from .topology import Topology

_MAX_TAG = np.iinfo(np.int32).max
_ENTITY = ("vertex", "edge", "cell")


class _Part(NamedTuple):
    """The members of a group that have one dimension."""

    group: RawGroup
    members: list[Indices]


def build_groups(raw: list[RawGroup], topology: Topology, warnings: list[str]) -> list[Group]:
    """The groups by rising dimension; what had to be dropped or changed goes to `warnings`."""
    parts: tuple[list[_Part], ...] = ([], [], [])
    for group in raw:
        elements = _elements_in_mesh(group, topology, warnings)
        for dim in np.unique(topology.dims[elements]):
            parts[dim].append(_Part(group, topology.rows(elements[topology.dims[elements] == dim])))

    # Edges that the file lists under a name are more exact than those its node set implies.
    named_edges = {part.group.name for part in parts[1]}
    for group in raw:
        if group.is_node_set and group.name not in named_edges:
            edges = topology.boundary_edges_between(topology.corners[group.elements, 0])
            if edges.size:
                parts[1].append(_Part(group, [edges]))

    groups = [group for dim in range(3) for group in _with_tags(parts[dim], dim, warnings)]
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
    label = repr(group.name) if group.name is not None else group.tag
    # A node set holds mid-side nodes as a matter of course.
    if len(kept) < len(elements) and not (group.is_node_set and kept.size):
        warnings.append(
            f"dropped {len(elements) - len(kept)} of the {len(elements)} members of group {label}: "
            "they are not edges or vertices of any cell; embed them in the surface and remesh"
        )
    elif not elements.size:
        warnings.append(f"dropped group {label}, which has no members in the mesh")
    return kept


def _with_tags(parts: list[_Part], dim: int, warnings: list[str]) -> list[Group]:
    """Keep the file's numbers where possible, and number the other groups after them."""
    owners: dict[int, int] = {}
    for index, (group, _) in enumerate(parts):
        if group.tag is not None and 0 <= group.tag <= _MAX_TAG:
            owners.setdefault(group.tag, index)
    tags = {index: tag for tag, index in owners.items()}
    start = max(owners, default=0) + 1
    if start + len(parts) > _MAX_TAG:
        start = 1
    spare = (tag for tag in range(start, _MAX_TAG) if tag not in owners)

    groups = []
    for index, (group, members) in enumerate(parts):
        tag = tags[index] if index in tags else next(spare)
        if group.tag not in (None, tag):
            warnings.append(
                f"{_ENTITY[dim]} marker {group.tag} was renumbered to {tag}, because tags must be "
                "distinct, non-negative 32-bit integers"
            )
        groups.append(Group(group.name, dim, tag, members))
    return groups
