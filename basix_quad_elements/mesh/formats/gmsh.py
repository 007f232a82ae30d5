"""Gmsh files of version 2.2 and 4.1.

meshio reads the nodes and elements but is not shown the physical groups: it keeps one tag for
each entity and one group for each name, and fails when only some entities have a group. It also
takes node 0 for the last node and stops at the declared counts, hence the checks here.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np

from .gmsh_sections import Numbers, Sections, entity_tags, physical_names, split_sections
from .meshio_calls import read_with
from .raw_mesh import (
    Indices,
    Labels,
    RawGroup,
    RawMesh,
    damaged,
    join,
    missing_node,
    nodes_per_element,
    split_by_value,
    unsupported,
)
from .text import as_integers, line_layout, parse_numbers, read_content
from .topology import element_dims

_Key = tuple[int, int]  # the dimension and tag of a physical group
_Members = dict[_Key, Indices]


def read_gmsh(path: Path) -> RawMesh:
    """Read a `.msh` file, ASCII or binary."""
    sections = split_sections(read_content(path))
    if "PartitionedEntities" in sections.bodies:
        raise ValueError("the mesh is partitioned; save it from Gmsh without partitions")
    for name in ("Nodes", "Elements"):
        if name not in sections.bodies:
            raise ValueError(
                f"there is no ${name} section, so the file is truncated or has no 2D cells; "
                "mesh the surface and save it again, without Mesh.SaveParametric"
            )
    names = physical_names(sections)
    if sections.version == 4:
        raw, members = _read_version_4(sections, names)
    else:
        raw, members = _read_version_2(sections, names)
    raw.groups = [
        RawGroup(names.get(key), key[1], members.get(key, join([])))
        for key in sorted(members | names)
    ]
    return raw


def _read_version_4(sections: Sections, names: dict[_Key, str]) -> tuple[RawMesh, _Members]:
    _check_nodes_4(sections)
    mesh = _nodes_and_elements(sections)
    raw = RawMesh(mesh.points)
    tags = entity_tags(sections)
    members = defaultdict(list)
    numbers = Numbers(sections, "Elements")
    numbers.sizes(4)
    for block in mesh.cells:
        dim, entity, _ = numbers.ints(3).tolist()
        count, width = numbers.sizes(1).item(), 1 + block.data.shape[1]
        if (numbers.sizes(count * width).reshape(count, width)[:, 1:] < 1).any():
            raise missing_node()
        elements = raw.add_elements(block.type, block.data)
        for tag in tags.get((dim, entity), []):
            # A minus sign says that the entity joined the group in reverse.
            members[dim, tag if (dim, tag) in names else abs(tag)].append(elements)
    numbers.check_finished()
    return raw, {key: join(parts) for key, parts in members.items()}


def _check_nodes_4(sections: Sections) -> None:
    numbers = Numbers(sections, "Nodes")
    num_blocks, num_nodes, _, _ = numbers.sizes(4)
    blocks = []
    for _ in range(num_blocks):
        if numbers.ints(3)[2]:
            raise ValueError("the nodes are parametric; save the mesh without Mesh.SaveParametric")
        blocks.append(numbers.sizes(numbers.sizes(1).item()))
        numbers.floats(3 * len(blocks[-1]))
    numbers.check_finished()
    labels = join(blocks)
    if len(np.unique(labels[labels > 0])) != num_nodes or len(labels) != num_nodes:
        raise damaged(f"$Nodes does not hold {num_nodes} nodes with distinct, positive numbers")


def _read_version_2(sections: Sections, names: dict[_Key, str]) -> tuple[RawMesh, _Members]:
    raw, tags = _read_binary_2(sections) if sections.is_binary else _read_ascii_2(sections)
    dims = element_dims(raw.corners())
    members = {
        (dim, tag): elements
        for dim in range(3)
        for tag, elements in split_by_value(tags[dims == dim], np.flatnonzero(dims == dim)).items()
        if tags.any() or (dim, tag) in names  # with no groups, Gmsh writes 0 throughout
    }
    if names and not members:
        raw.warnings.append("no element is in a group; in format 2.2, save without Mesh.SaveAll")
    return raw, members


def _read_binary_2(sections: Sections) -> tuple[RawMesh, Indices]:
    """The mesh and the physical tag of each element."""
    # A spare last node catches the references to node 0.
    count, _, records = sections.bodies["Nodes"].partition(b"\n")
    spare = np.zeros(1, dtype="i4,3f8")
    spare["f0"] = num_nodes = len(records) // spare.itemsize + 1
    if count.strip() != b"%d" % (num_nodes - 1):
        raise damaged("$Nodes does not hold as many nodes as it declares")
    records = records[: (num_nodes - 1) * spare.itemsize] + spare.tobytes()
    bodies = sections.bodies | {"Nodes": b"%d\n%b\n" % (num_nodes, records)}

    mesh = _nodes_and_elements(replace(sections, bodies=bodies))
    raw = RawMesh(mesh.points[:-1])
    elements = join([raw.add_elements(block.type, block.data) for block in mesh.cells])
    return raw, join(mesh.cell_data.get("gmsh:physical", [np.zeros_like(elements)]))


def _read_ascii_2(sections: Sections) -> tuple[RawMesh, Indices]:
    """The mesh and the physical tag of each element.

    Scripts and people write this form, and meshio does not notice their slips: on a line that is
    short of a node, it takes a tag for one.
    """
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
    lines_by_type = split_by_value(words[starts + 1], np.arange(len(starts)))
    for code, lines in lines_by_type.items():
        cell_type = meshio.gmsh.gmsh_to_meshio_type.get(code, f"Gmsh type {code}")
        num_nodes = nodes_per_element(cell_type)
        start = starts[lines]
        num_tags = words[start + 2]
        if (wrong := start[lengths[lines] != 3 + num_tags + num_nodes]).size:
            raise damaged(f"element {words[wrong[0]]} does not have {num_nodes} nodes")
        nodes = words[(start + 3 + num_tags)[:, None] + np.arange(num_nodes)]
        raw.add_elements(cell_type, labels.find(nodes, "a cell"))
    raw.sort_elements(join(list(lines_by_type.values())))
    return raw, np.where(words[starts + 2] > 0, words[starts + 3], 0)


def _counted_lines(sections: Sections, name: str) -> tuple[np.ndarray, Indices, Indices]:
    """The numbers of a section that opens with a count of its lines, and those lines' layout."""
    numbers = parse_numbers(sections.bodies[name])
    starts, lengths = line_layout(sections.bodies[name])
    if not numbers.size or numbers[0] != len(starts) - 1:
        raise damaged(f"${name} does not hold as many lines as it declares")
    return numbers, starts[1:], lengths[1:]


def _nodes_and_elements(sections: Sections) -> meshio.Mesh:
    content = b"".join(
        b"$%b\n%b$End%b\n" % (name.encode(), sections.bodies[name], name.encode())
        for name in ("MeshFormat", "Nodes", "Elements")
    )
    try:
        return read_with(meshio.gmsh.read, content)
    except ValueError as error:
        match error.__cause__:
            case IndexError() as cause if "size 0" not in str(cause):  # else the data ran out
                raise missing_node() from cause
            case KeyError() as cause:
                raise unsupported(f"'Gmsh type {cause.args[0]}'") from cause
        raise
