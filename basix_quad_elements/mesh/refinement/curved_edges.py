"""The shapes of the new edges when a mesh with higher-order cells is refined.

An old edge, or half of one, keeps its curve. A new edge inside a leaf is straight, so that curved
cells become ever rarer, unless the leaf is *bent*: then it follows the leaf's blended map. Points
and bulges are complex numbers here.
"""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.mesh.complex_plane import as_complex, as_rows
from basix_quad_elements.mesh.exchange import find, pair_keys
from basix_quad_elements.mesh.parts import (
    coordinate_element,
    edge_bulges,
    edge_vertices,
    vertex_coordinates,
)
from basix_quad_elements.mesh.refinement.curves import Lines
from basix_quad_elements.mesh.refinement.leaves import Leaves, edge_ends
from basix_quad_elements.mesh.refinement.patterns import MIDDLES, shapes_of
from basix_quad_elements.shapes.cells import QUADRILATERAL, TRIANGLE, Cell
from basix_quad_elements.shapes.geometry import CoordinateElement, blended, blending
from basix_quad_elements.shapes.quality import bends

#: A leaf is bent beyond this value of `bends`. A closure cell can be half as wide as its leaf, and
#: must stay below the 0.15 at which `shapes.quality` warns.
_BENT = 0.06


class CurvedEdges:
    """The edges of a curved mesh, and their halves. Collective.

    Attributes:
        offsets: From the middle of each edge's chord to that of its curve.
        is_bent: Which leaves are bent. They are too curved for closure cells.
    """

    def __init__(self, mesh: Mesh, leaves: Leaves, lines: Lines) -> None:
        element = coordinate_element(mesh.ufl_domain())
        self._mesh, self._leaves, self._degree = mesh, leaves, element.degree
        self._t = t = np.arange(1, element.degree) / element.degree
        own = as_complex(edge_bulges(mesh))

        def shifts(at: NDArray[np.float64]) -> NDArray[np.complex128]:
            return own @ element.edge_basis(at)[0].T

        middles = shifts(np.array([0.5]))
        self._whole, self.offsets = shifts(t), middles[:, 0]
        self._halves = np.stack(
            [shifts(t / 2) - t * middles, shifts((1 + t) / 2) - (1 - t) * middles], axis=1
        )
        known = ~np.isnan(lines.curves.middles)
        self._halves[lines.edges[known]] = lines.bulges_of_halves(element.degree)[known]
        self.offsets[lines.edges[known]] = lines.offsets()[known]

        self._of_leaves = self._leaf_bulges(self.offsets - shifts(np.array([0.5]))[:, 0])
        self.is_bent = np.zeros(len(leaves.nodes), dtype=bool)
        x, curved = vertex_coordinates(mesh), self._of_leaves.any(axis=(1, 2))
        for shape, cell in enumerate([QUADRILATERAL, TRIANGLE]):
            rows, n = curved & (shapes_of(leaves.nodes) == shape), cell.num_vertices
            corners, bulges = x[leaves.nodes[rows, :n]], as_rows(self._of_leaves[rows, :n])
            self.is_bent[rows] = bends(blended(self._element(cell), corners, bulges)) > _BENT

    def of_new_cells(
        self,
        cells: NDArray[np.int64],
        origins: NDArray[np.intp],
        leaf_nodes: NDArray[np.int64],
        numbers: list[NDArray[np.int64]],
    ) -> NDArray[np.float64]:
        """The `Geometry.bulges` of new cells, (cells, 4, degree − 1, 2).

        Args:
            cells: Their corners, as positions in the new mesh's input.
            origins: The leaf that each came from.
            leaf_nodes: Such positions for each leaf's nodes, as `patterns.cut` takes them.
            numbers: And for each old vertex and edge.
        """
        ends, (start, end) = edge_ends(cells), numbers[0][edge_vertices(self._mesh)].T
        old = np.hstack([[start, end], [start, numbers[1]], [numbers[1], end]]).T
        table = np.vstack([self._whole, self._halves[:, 0], self._halves[:, 1]])
        is_curved = table.any(axis=1).reshape(3, -1).any(axis=0)
        near = is_curved[self._leaves.sides].any(axis=(1, 2)) | self.is_bent
        cell, edge = np.nonzero(near[origins, None] & (ends[..., 0] >= 0))
        pairs, leaves = ends[cell, edge], origins[cell]

        rows = find(pair_keys(old), pair_keys(pairs))
        found = np.where(old[rows, :1] == pairs[:, :1], table[rows], table[rows, ::-1])
        found[rows < 0] = 0
        for shape, kind in enumerate([QUADRILATERAL, TRIANGLE]):
            inner = (rows < 0) & (self.is_bent & (shapes_of(leaf_nodes) == shape))[leaves]
            nodes = (leaf_nodes[leaves[inner], None] == pairs[inner, :, None]).argmax(axis=2)
            found[inner] = self._across(kind, leaves[inner], _reference_nodes(kind)[nodes])
        bulges = np.zeros((len(cells), 4, self._degree - 1), dtype=complex)
        bulges[cell, edge] = found
        return as_rows(bulges)

    def _element(self, cell: Cell) -> CoordinateElement:
        return CoordinateElement(cell, self._degree)

    def _leaf_bulges(self, corrections: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Those of the leaves' edges, through the new middles. A halved edge is a parabola."""
        leaves, parabola = self._leaves, 4 * self._t * (1 - self._t)
        x, ends = as_complex(vertex_coordinates(self._mesh)), edge_ends(leaves.nodes)
        edges = leaves.sides[..., 0]
        bulges = (self._whole + corrections[:, None] * parabola)[edges]
        forward = edge_vertices(self._mesh)[edges, 0] == ends[..., 0]
        bulges = np.where(forward[..., None], bulges, bulges[..., ::-1])
        sags = x[leaves.nodes[:, MIDDLES]] - x[ends].mean(axis=2)
        bulges[leaves.halved] = sags[leaves.halved, None] * parabola
        return bulges * (edges >= 0)[..., None]

    def _across(
        self, cell: Cell, leaves: NDArray[np.intp], ends: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        """The bulges that leaves' maps give to a segment each, with ends in the reference cell."""
        t = np.arange(self._degree + 1) / self._degree
        points = ends[:, :1] + t[:, None] * np.diff(ends, axis=1)
        weights = blending(self._element(cell), points.reshape(-1, 2))
        weights = weights.reshape(len(leaves), len(t), *weights.shape[1:])
        shifts = np.einsum("lpen,len->lp", weights, self._of_leaves[leaves, : cell.num_vertices])
        return (shifts - (1 - t) * shifts[:, :1] - t * shifts[:, -1:])[:, 1:-1]


def _reference_nodes(cell: Cell) -> NDArray[np.float64]:
    """Where a leaf's corners, middles, centre and quarter points are in the reference cell."""
    corners, nodes, n = CoordinateElement(cell).points, np.zeros((17, 2)), cell.num_vertices
    ends = corners[list(cell.edges), :]
    nodes[:n], nodes[4 : 4 + n], nodes[8] = corners, ends.mean(axis=1), corners.mean(axis=0)
    nodes[9 : 9 + 2 * n] = (0.75 * ends + 0.25 * ends[:, ::-1]).reshape(-1, 2)
    return nodes
