"""Gmsh files of version 2.2 and 4.1, and live Gmsh models.

meshio keeps one tag for each entity and one group for each name, and fails when only some entities
have a group. It also takes node 0 for the last node, and needs memory for the highest node number.
In binary files of version 2.2 it refuses nodes that are not numbered from 1.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from .errors import WITH_GMSH, beyond_reader, damaged
from .gmsh_sections import Numbers, Sections, entity_tags, physical_names, split_sections
from .raw_mesh import (
    Indices,
    Labels,
    RawGroup,
    RawMesh,
    join,
    node_counts,
    nodes_per_element,
    record_starts,
    split_by_value,
)
from .text import as_integers, parse_numbers, read_content, words_by_line
from .topology import element_dims

_Key = tuple[int, int]  # the dimension and tag of a physical group
_Members = dict[_Key, list[Indices]]

PERIODIC = (
    "the mesh is periodic, but reading it does not tie its sides together; "
    "pass bqe.periodic(V, facets, shift) among the conditions"
)


def read_gmsh(path: Path) -> RawMesh:
    """Read a `.msh` file, ASCII or binary."""
    sections = split_sections(read_content(path))
    for name in ("PartitionedEntities", "ParametricNodes"):
        if name in sections.bodies:
            raise beyond_reader(f"${name}", WITH_GMSH)
    for name in ("Nodes", "Elements"):
        if name not in sections.bodies:
            raise ValueError(
                f"there is no ${name} section, so the file is truncated or has no 2D cells; "
                "mesh the surface and save it again"
            )
    names = physical_names(sections)
    if sections.version == 4:
        raw, members = _read_version_4(sections, names)
    else:
        raw, tags = _read_binary_2(sections) if sections.is_binary else _read_ascii_2(sections)
        members = members_by_tag(raw, tags, names)
        if names and not members:
            raw.warnings.append(
                "no element is in a group; in format 2.2, save without Mesh.SaveAll"
            )
    if sections.bodies.get("Periodic", b"").strip(b"0\0 \r\n"):
        raw.warnings.append(PERIODIC)
    add_physical_groups(raw, members, names)
    return raw


def from_gmsh_model(model: Any) -> RawMesh:
    """Take the mesh of the current model. If surfaces are in physical groups, only those count."""
    try:
        numbers, coordinates, _ = model.mesh.getNodes()
    except Exception as error:  # Gmsh raises nothing more specific
        raise ValueError("Gmsh is not running; read the model before gmsh.finalize()") from error
    if not len(numbers):
        raise ValueError("it has no mesh; call gmsh.model.mesh.generate(2) first")
    numbers, first = np.unique(numbers.astype(np.int64), return_index=True)
    raw, labels = RawMesh(coordinates.reshape(-1, 3)[first]), Labels(numbers, "node")
    members = defaultdict(list)
    takes_all = not model.getPhysicalGroups(2)
    for dim, entity in model.getEntities():
        tags = model.getPhysicalGroupsForEntity(dim, entity)
        if len(tags) or (takes_all and dim > 1):
            for code, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                cell_type = _cell_type(code)
                rows = nodes.astype(np.int64).reshape(-1, nodes_per_element(cell_type))
                elements = raw.add_elements(cell_type, labels.find(rows, "a cell"))
                for tag in tags:
                    members[dim, abs(int(tag))].append(elements)
    curves = [entity for _, entity in model.getEntities(1)]
    if list(model.mesh.getPeriodic(1, curves)) != curves:
        raw.warnings.append(PERIODIC)
    names = {
        key: name
        for key in model.getPhysicalGroups()
        if (name := model.getPhysicalName(*key).rstrip())  # those from MED are padded
    }
    add_physical_groups(raw, members, names)
    return raw


def members_by_tag(raw: RawMesh, tags: Indices, names: dict[_Key, str]) -> _Members:
    """The physical groups of a mesh in which each element has one tag."""
    dims = element_dims(raw.corners())
    return {
        (dim, tag): [elements]
        for dim in range(3)
        for tag, elements in split_by_value(tags[dims == dim], np.flatnonzero(dims == dim)).items()
        if tags.any() or (dim, tag) in names  # with no groups, Gmsh writes 0 throughout
    }


def add_physical_groups(raw: RawMesh, members: _Members, names: dict[_Key, str]) -> None:
    """Add the groups that have members or a name."""
    for key in sorted({*members, *names}):
        raw.groups.append(RawGroup(names.get(key), key[1], join(members.get(key, []))))


def _cell_type(code: int) -> str:
    return gmsh_to_meshio_type.get(code, f"Gmsh type {code}")


def _read_version_4(sections: Sections, names: dict[_Key, str]) -> tuple[RawMesh, _Members]:
    raw, labels = _read_nodes_4(sections)
    tags = entity_tags(sections)
    members = defaultdict(list)
    numbers = Numbers(sections, "Elements")
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, code = numbers.ints(3).tolist()
        count, width = numbers.sizes(1).item(), 1 + nodes_per_element(_cell_type(code))
        nodes = numbers.sizes(count * width).reshape(count, width)[:, 1:]
        elements = raw.add_elements(_cell_type(code), labels.find(nodes, "a cell"))
        for tag in tags.get((dim, entity), []):
            # A minus sign says that the entity joined the group in reverse.
            members[dim, tag if (dim, tag) in names else abs(tag)].append(elements)
    numbers.check_finished()
    return raw, members


def _read_nodes_4(sections: Sections) -> tuple[RawMesh, Labels]:
    numbers = Numbers(sections, "Nodes")
    num_blocks, num_nodes, _, _ = numbers.sizes(4)
    labels, points = [], [np.zeros((0, 3))]
    for _ in range(num_blocks):
        dim, _, is_parametric = numbers.ints(3).tolist()
        count, width = numbers.sizes(1).item(), 3 + dim * is_parametric
        labels.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])
    numbers.check_finished()
    if sum(map(len, labels)) != num_nodes:
        raise damaged(f"$Nodes does not hold {num_nodes} nodes")
    return RawMesh(np.concatenate(points)), Labels(join(labels), "node")


def _read_ascii_2(sections: Sections) -> tuple[RawMesh, Indices]:
    """The mesh and the physical tag of each element."""
    numbers, starts, lengths = _counted_lines(sections, "Nodes")
    if (lengths != 4).any():
        raise damaged("a line of $Nodes does not hold a number and three coordinates")
    labels = Labels(as_integers(numbers[starts]), "node")
    raw = RawMesh(numbers[starts[:, None] + np.arange(1, 4)])

    # Each line is: number, type, number of tags, tags (the physical one first), nodes.
    numbers, starts, lengths = _counted_lines(sections, "Elements")
    words = as_integers(numbers)
    if (lengths < 4).any() or (words[starts + 2] < 0).any():
        raise damaged("a line of $Elements is incomplete")
    codes, num_tags = words[starts + 1], words[starts + 2]
    sizes = _sizes(codes)
    if (wrong := np.flatnonzero(lengths != 3 + num_tags + sizes)).size:
        raise damaged(f"element {words[starts[wrong[0]]]} does not have {sizes[wrong[0]]} nodes")
    raw.add_listed(words, starts + 3 + num_tags, sizes, codes, _cell_type, labels)
    return raw, np.where(num_tags > 0, words[starts + 3], 0)


def _read_binary_2(sections: Sections) -> tuple[RawMesh, Indices]:
    """The mesh and the physical tag of each element."""
    count, nodes = _counted_records(sections, "Nodes", "i4,3f8")
    if count != len(nodes):
        raise damaged("$Nodes does not hold as many nodes as it declares")
    raw, labels = RawMesh(nodes["f1"]), Labels(nodes["f0"], "node")

    # Each block is: type, number of elements, number of tags; then for each: number, tags, nodes.
    count, records = _counted_records(sections, "Elements", "i4")
    words = records.astype(np.int64)
    counts, num_tags = np.roll(words, -1), np.roll(words, -2)
    widths = 1 + num_tags + node_counts(words, gmsh_to_meshio_type)
    blocks = record_starts(np.where(widths > 1 + num_tags, 3 + counts * widths, 0))
    sizes, counts = _sizes(words[blocks]), counts[blocks]
    if (counts < 0).any() or counts.sum() != count or count > len(words):
        raise damaged("$Elements does not hold as many elements as it declares")
    block = np.repeat(blocks, counts)
    starts = block + 3 + widths[block] * (np.arange(count) - np.searchsorted(block, block))
    first_nodes = starts + 1 + num_tags[block]
    raw.add_listed(words, first_nodes, np.repeat(sizes, counts), words[block], _cell_type, labels)
    return raw, np.where(num_tags[block] > 0, words[starts + 1], 0)


def _sizes(codes: Indices) -> Indices:
    distinct, inverse = np.unique(codes, return_inverse=True)
    return np.array([nodes_per_element(_cell_type(code)) for code in distinct], np.int64)[inverse]


def _counted_lines(sections: Sections, name: str) -> tuple[np.ndarray, Indices, Indices]:
    """The numbers of a section that opens with a count of its lines, and its `words_by_line`."""
    numbers = parse_numbers(sections.bodies[name])
    starts, lengths = words_by_line(sections.bodies[name])
    if not numbers.size or numbers[0] != len(starts) - 1:
        raise damaged(f"${name} does not hold as many lines as it declares")
    return numbers, starts[1:], lengths[1:]


def _counted_records(sections: Sections, name: str, dtype: str) -> tuple[int, np.ndarray]:
    """The count that opens a binary section, and the records that follow."""
    count, _, data = sections.bodies[name].partition(b"\n")
    if not count.strip().isdigit():
        raise damaged(f"${name} does not open with a count")
    return int(count), np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize)
