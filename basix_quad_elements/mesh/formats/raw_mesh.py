"""A mesh as its file lists it: the common ground of the readers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from .errors import damaged, unsupported

Indices = NDArray[np.int64]

NO_CORNER = -1
# Every format lists an element's corners first, whatever its order.
_NUM_CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "pixel": 4,
    "VTK_LAGRANGE_CURVE": 2,
    "VTK_LAGRANGE_TRIANGLE": 3,
    "VTK_LAGRANGE_QUADRILATERAL": 4,
}
# The numbers of corners and nodes of the cells in which a node for each side follows the corners.
_SECOND_ORDER = {(3, 6), (3, 7), (4, 8), (4, 9)}


@dataclass(frozen=True)
class RawGroup:
    """Elements, of any dimensions, that the file groups together.

    Attributes:
        name: The name in the file, if any.
        tag: The number in the file, if any.
        elements: Row numbers in `RawMesh.corners()`.
        is_node_set: Whether the group also stands for the edges between its vertices.
        is_inferred: Whether it goes beyond what Abaqus would list. Such a group is numbered last,
            so that it changes no other group's tag.
    """

    name: str | None
    tag: int | None
    elements: Indices
    is_node_set: bool = False
    is_inferred: bool = False


@dataclass
class RawMesh:
    """Nodes, and elements of dimension 0, 1 and 2, numbered in the order they are added."""

    points: NDArray[np.floating]
    groups: list[RawGroup] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    has_high_order_cells: bool = False
    #: For the sides of second-order cells, blocks of rows: the two ends, then the middle node.
    curved_sides: list[Indices] = field(default_factory=list)
    #: By name, more sets of nodes that belong to a node set, or make a new one. They are added once
    #: the groups have their tags, and so change none.
    supplements: dict[str, list[Indices]] = field(default_factory=dict)
    _blocks: list[Indices] = field(default_factory=list)
    _num_elements: int = 0

    def __post_init__(self) -> None:
        """Refuse points that are no table of coordinates, and give them three."""
        if self.points.ndim != 2 or self.points.shape[1] not in (2, 3):
            raise ValueError("there are no points with two or three coordinates; export a 2D mesh")
        self.points = np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])])

    def add_elements(self, cell_type: str, nodes: NDArray[np.integer]) -> Indices:
        """Add elements, given meshio's name for their type, and return their numbers."""
        if nodes.ndim != 2:
            raise damaged("its cells are not given as rows of nodes")
        num_corners = _count_corners(cell_type, nodes.shape[1])
        if nodes.size and (nodes.min() < 0 or nodes.max() >= len(self.points)):
            raise ValueError("a cell refers to a missing node; export the mesh again")
        self.has_high_order_cells |= nodes.size > 0 and 2 < num_corners < nodes.shape[1]
        if (num_corners, nodes.shape[1]) in _SECOND_ORDER:
            ends, middles = nodes[:, :num_corners], nodes[:, num_corners : 2 * num_corners]
            sides = np.stack([ends, np.roll(ends, -1, axis=1), middles], axis=2)
            self.curved_sides.append(sides.reshape(-1, 3).astype(np.int64))
        block = np.full((len(nodes), 4), NO_CORNER, dtype=np.int64)
        block[:, :num_corners] = nodes[:, :num_corners]
        return self.add_corners(block[:, [0, 1, 3, 2]] if cell_type == "pixel" else block)

    def add_corners(self, corners: Indices) -> Indices:
        """Add elements as `corners` gives them, and return their numbers."""
        self._blocks.append(corners)
        self._num_elements += len(corners)
        return np.arange(self._num_elements - len(corners), self._num_elements)

    def add_listed(
        self,
        words: Indices,
        starts: Indices,
        sizes: Indices,
        codes: Indices,
        type_of: Callable[[int], str],
        labels: "Labels | None" = None,
    ) -> Indices:
        """Add elements of any types from one list, in its order, and return their numbers.

        Args:
            words: The list.
            starts: Where each element's nodes start in it.
            sizes: How many they are.
            codes: Each element's type, as the format numbers it.
            type_of: Gives meshio's name for such a number.
            labels: The numbers of the nodes, unless those are their positions.
        """
        if ((starts < 0) | (sizes < 0) | (starts + sizes > len(words))).any():
            raise damaged("its list of cells is shorter than it declares")
        first_block, first_element, order = len(self._blocks), self._num_elements, []
        for code, alike in split_by_value(codes, np.arange(len(codes))).items():
            for size, rows in split_by_value(sizes[alike], alike).items():
                nodes = words[starts[rows, None] + np.arange(size)]
                self.add_elements(type_of(code), labels.find(nodes, "a cell") if labels else nodes)
                order.append(rows)
        if order:
            self._blocks[first_block:] = [
                np.concatenate(self._blocks[first_block:])[np.argsort(join(order))]
            ]
        return np.arange(first_element, self._num_elements)

    def add_node_set(
        self, name: str | None, tag: int | None, nodes: Indices, is_inferred: bool = False
    ) -> None:
        """Add a group of nodes, which also stands for the edges between them."""
        vertices = self.add_elements("vertex", nodes.reshape(-1, 1))
        self.groups.append(RawGroup(name, tag, vertices, True, is_inferred))

    def leave_out(self, kinds: list[str]) -> None:
        """Say which kinds of element, such as springs, were passed over."""
        if kinds:
            self.warnings.append(
                f"left out the elements of type {', '.join(dict.fromkeys(kinds))}: they are no "
                "part of the mesh, so add what they stand for to the form or the conditions"
            )

    def corners(self) -> Indices:
        """The corners of each element, in cyclic order, padded to four with `NO_CORNER`."""
        return np.concatenate([np.empty((0, 4), dtype=np.int64), *self._blocks])


class Labels:
    """The numbers that a file gives its nodes or elements, in any order and with any gaps."""

    def __init__(self, labels: NDArray[np.number], kind: str) -> None:
        """Index the labels; `kind` is "node" or "element", for messages."""
        self._kind = kind
        self._order = np.argsort(labels)
        self._sorted = labels[self._order]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if repeated.size:
            raise ValueError(f"{kind} {repeated[0]:.0f} is defined twice; renumber the mesh")

    def find(self, labels: NDArray[np.number], user: str) -> Indices:
        """The positions in the file of the labels that `user` (named in messages) refers to."""
        if (missing := labels[~self.has(labels)]).size:
            raise ValueError(
                f"{user} refers to missing {self._kind} {missing[0]:.0f}; export the mesh again"
            )
        return self._order[np.searchsorted(self._sorted, labels)]

    def has(self, labels: NDArray[np.number]) -> NDArray[np.bool_]:
        """Whether each label is defined."""
        first, last = (np.searchsorted(self._sorted, labels, side) for side in ("left", "right"))
        return first < last

    def in_range(self, first: int, last: int, step: int = 1) -> Indices:
        """The labels in a range, which may span gaps in the numbering."""
        labels = self._sorted[slice(*np.searchsorted(self._sorted, [first, last + 1]))]
        return labels[(labels - first) % step == 0].astype(np.int64)


def join(parts: list[Indices]) -> Indices:
    """Concatenate index arrays, of which there may be none."""
    return np.concatenate([np.empty(0, dtype=np.int64), *parts])


def split_by_value(values: NDArray[np.number], items: Indices) -> dict[int, Indices]:
    """The items that carry each of the (whole-numbered) values, by rising value."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(items[order], starts)[1:], strict=True))


def record_starts(lengths: Indices) -> Indices:
    """Where the records of a list start, given how long one would be that started at each word.

    Each word points to the next record, and a graph search follows the pointers without a loop in
    Python. It stops at a record whose length is not positive.
    """
    size = len(lengths)
    following = np.arange(size + 1) + np.append(lengths.clip(0, size), 0)
    pointers = csr_array(
        (np.ones(size + 1), following.clip(max=size), np.arange(size + 2)), (size + 1, size + 1)
    )
    visited = breadth_first_order(pointers, 0, return_predecessors=False)
    return visited[visited < size].astype(np.int64)


def nodes_per_element(cell_type: str) -> int:
    """The number of nodes of a supported type, which meshio's name gives: "quad9" has nine."""
    name = re.fullmatch(r"(vertex|line|triangle|quad)(\d*)", cell_type)
    if name is None:
        raise unsupported(repr(cell_type))
    return int(name[2] or _NUM_CORNERS[name[1]])


def node_counts(codes: Indices, types: dict[int, str]) -> Indices:
    """The number of nodes that each of a format's type numbers stands for; 0 if unsupported."""
    table = np.zeros(max(types) + 2, dtype=np.int64)
    for code, cell_type in types.items():
        if cell_type.rstrip("0123456789") in _NUM_CORNERS:
            table[code] = nodes_per_element(cell_type)
    return table[codes.clip(-1, len(table) - 1)]


def _count_corners(cell_type: str, num_nodes: int) -> int:
    if cell_type == "polygon" and num_nodes in (3, 4):
        return num_nodes
    num_corners = _NUM_CORNERS.get(re.sub(r"\d+$", "", cell_type))
    if num_corners is None:
        raise unsupported(f"{cell_type!r} ({num_nodes} nodes)")
    if num_nodes < num_corners:
        raise damaged(f"a {cell_type} has {num_nodes} nodes")
    return num_corners
