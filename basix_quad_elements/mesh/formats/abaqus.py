"""The nodes and elements of Abaqus input files.

meshio is of no use here: it lacks the common plane element types, keeps only the last *NODE block
and the last definition of a set, and can attach a set to the wrong block of elements.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from .abaqus_keywords import Keyword, read_keywords
from .abaqus_sets import Sets
from .raw_mesh import Indices, Labels, RawMesh, damaged, join, unsupported
from .text import UNFINISHED_LINE, as_integers, line_layout, parse_numbers

# The digit after the family is the number of nodes; for a beam, it is the order.
_SURFACE_TYPE = re.compile(
    r"(?:CPS|CPEG?|CG?AX|[AD]C2D|[AD]CAX|DCC2D|EMC2D|M3D|SFM3D|R3D|DS|STRI|S)([34689])[A-Z]*5?"
)
_LINE_TYPE = re.compile(r"(?:T[23]D|RB?[23]D|DC1D)([23])[A-Z]*|B[23]([123])[A-Z]*")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_FLATTEN = "export a single, flat mesh with every node and element listed"


def read_abaqus(path: Path) -> RawMesh:
    """Read an `.inp` file that is flat or has one instance of one part."""
    keywords = read_keywords(path)
    _check_supported(keywords)
    # Nodes of the assembly itself are reference points, with numbers of their own.
    nodes = [(k, *_read_nodes(k)) for k in keywords if k.name == "NODE" and not k.in_assembly]
    if not nodes:
        raise ValueError(f"no *NODE: the file is truncated, or not an Abaqus mesh; {_FLATTEN}")
    node_labels = Labels(join([labels for _, labels, _ in nodes]), "node")
    raw = RawMesh(_place(np.concatenate([points for _, _, points in nodes]), keywords))

    elements = [(k, _add_elements(raw, k, node_labels)) for k in keywords if k.name == "ELEMENT"]
    sets = Sets(node_labels, Labels(join([labels for _, labels in elements]), "element"))
    for keyword, labels, _ in nodes:
        sets.define_with_block(keyword, "NSET", labels)
    for keyword, labels in elements:
        sets.define_with_block(keyword, "ELSET", labels)
    sets.add_groups(raw, keywords)

    last = keywords[-1]
    if last.name in ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"):
        if not last.data.strip():
            raise damaged(f"the last *{last.name} has no data")
        if not last.data.rstrip(" \t").endswith("\n"):
            raw.warnings.append(UNFINISHED_LINE)
    return raw


def _check_supported(keywords: list[Keyword]) -> None:
    for keyword in keywords:
        if keyword.name in _GENERATORS and (keyword.data.strip() or keyword.parameters):
            raise ValueError(f"*{keyword.name} is not supported; {_FLATTEN}")
        if keyword.name == "NODE" and keyword.parameters.get("SYSTEM", "R").upper() != "R":
            raise ValueError(f"only rectangular coordinates are supported; {_FLATTEN}")
        if keyword.name == "ELEMENT" and keyword.in_assembly:
            raise ValueError(f"the assembly has elements outside its part; {_FLATTEN}")
    for name in ("PART", "INSTANCE"):
        if sum(keyword.name == name for keyword in keywords) > 1:
            raise ValueError(f"there are several {name.lower()}s; merge them, or {_FLATTEN}")


def _read_nodes(keyword: Keyword) -> tuple[Indices, NDArray[np.float64]]:
    """The labels and coordinates; z may be left out, and a normal may follow."""
    data = keyword.numeric_data()
    numbers = parse_numbers(data)
    starts, lengths = line_layout(data)
    if (lengths < 3).any():
        raise damaged(f"node {numbers[starts[lengths < 3][0]]:.0f} has under two coordinates")
    points = np.zeros((len(starts), 3))
    points[:, :2] = numbers[starts[:, None] + np.arange(1, 3)]
    points[lengths > 3, 2] = numbers[starts[lengths > 3] + 3]
    return as_integers(numbers[starts]), points


def _place(points: NDArray[np.float64], keywords: list[Keyword]) -> NDArray[np.float64]:
    """Move the part as its instance says: a translation, then a turn about the axis a-b."""
    data = b"".join(k.numeric_data() for k in keywords if k.name == "INSTANCE")
    numbers = parse_numbers(data)
    if len(numbers) not in (0, 3, 10):
        raise damaged("*INSTANCE gives neither a translation nor a translation and a rotation")
    if len(numbers) >= 3:
        points = points + numbers[:3]
    if len(numbers) == 10:
        a, b, degrees = numbers[3:6], numbers[6:9], numbers[9]
        if (a == b).all():
            raise damaged("the axis of rotation of *INSTANCE has no length")
        turn = Rotation.from_rotvec(degrees * (b - a) / np.linalg.norm(b - a), degrees=True)
        points = a + turn.apply(points - a)
    return points


def _add_elements(raw: RawMesh, keyword: Keyword, node_labels: Labels) -> Indices:
    """Add a block of elements, and return their labels."""
    name = keyword.required("TYPE").upper()
    cell_type, num_nodes = _element_type(name)
    data = keyword.numeric_data()
    numbers = as_integers(parse_numbers(data))
    # An element may run over several lines, but each starts a line.
    starts = np.arange(0, len(numbers), 1 + num_nodes)
    if len(numbers) % (1 + num_nodes) or not np.isin(starts, line_layout(data)[0]).all():
        raise damaged(f"an element of type {name} does not have {num_nodes} nodes")
    rows = numbers.reshape(-1, 1 + num_nodes)
    nodes = node_labels.find(rows[:, 1:], "a cell")
    # Unlike a cell, a quadratic line has its mid-side node between its corners.
    raw.add_elements(cell_type, nodes[:, [0, -1]] if cell_type == "line" else nodes)
    return rows[:, 0]


def _element_type(name: str) -> tuple[str, int]:
    """The shape of an Abaqus element type, and its number of nodes."""
    if surface := _SURFACE_TYPE.fullmatch(name):
        return "triangle" if surface[1] in "36" else "quad", int(surface[1])
    if line := _LINE_TYPE.fullmatch(name):
        return "line", 3 if line[1] == "3" or line[2] == "2" else 2
    raise unsupported(repr(name))
