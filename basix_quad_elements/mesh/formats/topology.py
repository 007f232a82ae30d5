"""How the elements of a file fit together."""

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.mesh.exchange import pair_keys

from .raw_mesh import NO_CORNER, Indices

# For each number of corners, their positions in the cyclic order, as Basix lists them.
_BASIX_ORDER = {4: [0, 1, 3, 2], 3: [0, 1, 2], 2: [0, 1], 1: [0]}


class Topology:
    """The distinct cells among a file's elements, with their edges and vertices.

    Attributes:
        corners: The corners of each element, as `RawMesh.corners` gives them.
        dims: The dimension of each element.
        original: For each element, the first one with the same corners.
        cells: The elements of dimension 2, without repeats.
        nodes: The nodes that are corners of cells, in rising order.
        vertex_of_node: The position of each node in `nodes`, or -1.
        edges: The node pairs that are sides of cells.
        edge_keys: Their `pair_keys`, which rise.
        cells_per_edge: The number of cells at each edge.
        edge_cells: The first and the last of those.
        in_mesh: Whether each element is a cell, or an edge or vertex of one.
    """

    def __init__(self, corners: Indices, num_nodes: int) -> None:
        """Find the cells, edges and vertices."""
        self.corners = corners
        self._num_corners = np.count_nonzero(corners != NO_CORNER, axis=1)
        self.dims = element_dims(corners)
        self.original = first_equal_row(np.sort(corners, axis=1))
        self.cells = np.flatnonzero((self.dims == 2) & (self.original == np.arange(len(corners))))

        sides = cell_sides(corners[self.cells]).reshape(-1, 2)
        is_side = sides[:, 0] != NO_CORNER
        sides, cells = sides[is_side], np.repeat(self.cells, 4)[is_side]
        keys = pair_keys(sides)
        order = np.argsort(keys, kind="stable")
        self.edge_keys, first = np.unique(keys[order], return_index=True)
        self.cells_per_edge = np.diff(first, append=len(keys))
        self.edges = sides[order[first]]
        self.edge_cells = cells[order[np.c_[first, first + self.cells_per_edge - 1]]]
        self.nodes = np.flatnonzero(np.bincount(sides[:, 0], minlength=num_nodes))
        self.vertex_of_node = np.full(num_nodes, -1, dtype=np.int64)
        self.vertex_of_node[self.nodes] = np.arange(len(self.nodes))

        self.in_mesh = self.vertex_of_node[corners[:, 0]] >= 0
        lines = self.dims == 1
        self.in_mesh[lines] = np.isin(pair_keys(corners[lines, :2]), self.edge_keys)

    def rows(self, elements: Indices) -> list[Indices]:
        """The vertices of the elements in Basix's order, as one array for each shape present."""
        blocks = [
            self.corners[elements[self._num_corners[elements] == num_corners]][:, order]
            for num_corners, order in _BASIX_ORDER.items()
        ]
        return [np.ascontiguousarray(self.vertex_of_node[block]) for block in blocks if block.size]

    def find_edges(self, pairs: Indices) -> Indices:
        """The rows of `edges` for pairs of nodes that are edges."""
        return np.searchsorted(self.edge_keys, pair_keys(pairs))

    def are_outer(self, pairs: Indices) -> NDArray[np.bool_]:
        """Whether each of some edges, given as pairs of nodes, lies on the boundary."""
        return self.cells_per_edge[self.find_edges(pairs)] == 1

    def collapsed_corners(self) -> Indices:
        """The nodes that some cell lists twice."""
        ordered = np.sort(self.corners[self.cells], axis=1)
        return ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]]


def element_dims(corners: Indices) -> Indices:
    """The dimension of each element."""
    return np.count_nonzero(corners[:, 1:3] != NO_CORNER, axis=1)


def cell_sides(corners: Indices) -> Indices:
    """The node pairs round each cell, of shape (k, 4, 2); a triangle's last has `NO_CORNER`."""
    following = np.roll(corners, -1, axis=1)
    following = np.where(following == NO_CORNER, corners[:, :1], following)
    return np.stack([corners, following], axis=2)


def first_equal_row(rows: Indices) -> Indices:
    """For each row, the first one that equals it."""
    order = np.lexsort(rows.T)  # stable, so each run of equal rows starts with the earliest
    starts_run: NDArray[np.bool_] = np.ones(len(rows), dtype=bool)
    starts_run[1:] = np.diff(rows[order], axis=0).any(axis=1)
    first = np.empty(len(rows), dtype=np.int64)
    first[order] = order[starts_run][np.cumsum(starts_run) - 1]
    return first
