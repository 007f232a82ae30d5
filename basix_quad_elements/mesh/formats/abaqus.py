"""The nodes and elements of Abaqus input files.

meshio is of no use here: it lacks the common plane element types, keeps only the last *NODE block
and the last definition of a set, and can attach a set to the wrong block of elements.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from .abaqus_elements import ElementType, element_type
from .abaqus_keywords import Keyword, fields, read_keywords
from .abaqus_sets import LabelSpace, Sets
from .errors import WITH_MESHIO, beyond_reader, damaged
from .raw_mesh import Indices, Labels, RawMesh, join
from .text import UNFINISHED_LINE, as_integers, parse_numbers, words_by_line

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
_FLATTEN = "export a single, flat mesh with every node and element listed"


def read_abaqus(path: Path) -> RawMesh:
    """Read an `.inp` file that is flat or has one instance of one part."""
    keywords = read_keywords(path)
    _check_supported(keywords)
    blocks = [(k, *_read_nodes(k)) for k in keywords if k.name == "NODE"]
    # Nodes of the assembly itself are reference points, with numbers of their own.
    if not (points := [points for k, _, points in blocks if not k.in_assembly]):
        raise ValueError(
            "there is no *NODE, so this is no Abaqus mesh; give the file that holds the mesh, or, "
            f"for another format such as 'avsucd', {WITH_MESHIO}"
        )
    raw = RawMesh(_place(np.concatenate(points), keywords))
    nodes = [(keyword, labels) for keyword, labels, _ in blocks]
    node_numbering = _numbering(nodes, len(raw.points), "node")

    elements, left_out, is_shell = [], [], []
    for keyword in (k for k in keywords if k.name == "ELEMENT"):
        if (kind := element_type(keyword.required("TYPE").upper())) is None:
            left_out.append((keyword, _first_fields(keyword)))
        elif keyword.in_assembly:
            raise beyond_reader("a mesh in the assembly, outside its part,", _FLATTEN)
        else:
            elements.append((keyword, _add_elements(raw, keyword, kind, node_numbering.labels)))
            is_shell.append(np.full(len(elements[-1][1]), kind.is_shell))
    raw.leave_out([_describe(keyword) for keyword, _ in left_out])

    shells = join(is_shell) > 0
    sets = Sets(
        raw, node_numbering, _numbering(elements + left_out, len(shells), "element"), shells
    )
    for keyword, labels in nodes:
        sets.define_with_block(keyword, "NSET", labels)
    for keyword, labels in elements + left_out:
        sets.define_with_block(keyword, "ELSET", labels)
    sets.add_groups(keywords)

    last = keywords[-1]
    if last.name in _MESH_KEYWORDS:
        if not last.data.strip():
            raise damaged(f"the last *{last.name} has no data")
        if not last.data.rstrip(" \t").endswith("\n"):
            raw.warnings.append(UNFINISHED_LINE)
    return raw


def _check_supported(keywords: list[Keyword]) -> None:
    for keyword in keywords:
        if keyword.name in _GENERATORS and (keyword.data.strip() or keyword.parameters):
            raise beyond_reader(f"*{keyword.name}", _FLATTEN)
        if keyword.name in _MESH_KEYWORDS and "<" in keyword.data:
            raise beyond_reader(f"a <parameter> in *{keyword.name}", _FLATTEN)
        if keyword.name == "NODE" and keyword.parameters.get("SYSTEM", "R").upper() != "R":
            raise beyond_reader("*NODE in other than rectangular coordinates", _FLATTEN)
    for name in ("PART", "INSTANCE"):
        if sum(keyword.name == name for keyword in keywords) > 1:
            raise beyond_reader(f"a model of several {name.lower()}s", f"merge them, or {_FLATTEN}")


def _numbering(blocks: list[tuple[Keyword, Indices]], num_in_mesh: int, kind: str) -> LabelSpace:
    of_part = join([labels for keyword, labels in blocks if not keyword.in_assembly])
    of_assembly = join([labels for keyword, labels in blocks if keyword.in_assembly])
    return LabelSpace(Labels(of_part, kind), num_in_mesh, of_assembly)


def _read_nodes(keyword: Keyword) -> tuple[Indices, NDArray[np.float64]]:
    """The labels and coordinates; those left out are zero, and a normal may follow."""
    data = keyword.numeric_data()
    numbers = parse_numbers(data)
    starts, lengths = words_by_line(data)
    columns = np.arange(1, 4)
    given = numbers.take(starts[:, None] + columns, mode="clip")
    return as_integers(numbers[starts]), np.where(columns < lengths[:, None], given, 0.0)


def _first_fields(keyword: Keyword) -> Indices:
    """The labels of elements whose nodes do not matter, and may have names."""
    labels = [row[0] for row in map(fields, keyword.data.splitlines()) if row]
    return as_integers(parse_numbers(" ".join(labels).encode()))


def _describe(keyword: Keyword) -> str:
    name = keyword.parameters.get("ELSET")
    return keyword.required("TYPE").upper() + (f" (set {name!r})" if name else "")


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


def _add_elements(
    raw: RawMesh, keyword: Keyword, kind: ElementType, node_labels: Labels
) -> Indices:
    """Add a block of elements, and return their labels."""
    data = keyword.numeric_data()
    numbers = as_integers(parse_numbers(data))
    line_starts, lengths = words_by_line(data)
    width = 1 + kind.num_nodes
    if kind.shape == "line" and np.isin(lengths, [width, width + 1]).all():
        starts = line_starts  # a further node only orients a beam
    else:
        # An element may run over several lines, but each starts a line.
        starts = np.arange(0, len(numbers), width)
        if len(numbers) % width or not np.isin(starts, line_starts).all():
            name = keyword.required("TYPE")
            raise damaged(f"an element of type {name} does not have {kind.num_nodes} nodes")
    nodes = node_labels.find(numbers[starts[:, None] + np.arange(1, width)], "a cell")
    # Unlike a cell, a quadratic line has its mid-side node between its corners.
    raw.add_elements(kind.shape, nodes[:, [0, -1]] if kind.shape == "line" else nodes)
    return numbers[starts]
