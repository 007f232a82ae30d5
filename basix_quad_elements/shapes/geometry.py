"""Cells with Lagrange geometry: the map from the reference cell, the edges, and which are curved.

An edge is γ(t), with t from 0 at its first vertex to 1 at its second. It is its chord plus the
Lagrange interpolant of its nodes' *bulges*, their displacements from their places on that chord.
`c/curved/boundary.h` is the C twin.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.shapes.cells import Cell, Frames, cross, signed_areas
from basix_quad_elements.shapes.functionals import gauss_rule

if TYPE_CHECKING:
    from basix.finite_element import FiniteElement

Array = NDArray[np.float64]
GEOMETRY_DEGREES = range(1, 5)
#: A bulge is round-off up to this many ε of the cell's largest coordinate, which covers a node that
#: was interpolated between vertices, plus `STRAIGHT_SHARE` of the cell's extent, which covers one
#: near the origin that was computed from coordinates a thousand times as large.
STRAIGHT_ULPS, STRAIGHT_SHARE = 16, 1e-12
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class CoordinateElement:
    """The Lagrange element of a mesh's geometry. Its nodes are in Basix's order, vertices first.

    Attributes:
        cell: The cell type.
        degree: From 1 to 4.
        variant: The name of Basix's `LagrangeVariant`, which places the nodes from degree 3.
    """

    cell: Cell
    degree: int = 1
    variant: str = "equispaced"

    @classmethod
    def with_nodes(cls, cell: Cell, count: int) -> Self:
        """The equispaced element that has so many nodes, as in Gmsh's and VTK's files."""
        for degree in GEOMETRY_DEGREES:
            if (element := cls(cell, degree)).num_nodes == count:
                return element
        raise ValueError(f"no {cell.name} of degree 1 to {GEOMETRY_DEGREES[-1]} has {count} nodes")

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
        side = self.degree + 1
        return side * (side + 1) // 2 if self.cell.num_vertices == 3 else side**2

    def lattice(self, intervals: int) -> Array:
        """Equispaced points of the reference cell, its boundary included."""
        steps = np.indices((intervals + 1, intervals + 1)).reshape(2, -1).T
        inside = (steps.sum(axis=1) <= intervals) | (self.cell.num_vertices == 4)
        return np.asarray(steps[inside] / intervals)

    @property
    def points(self) -> Array:
        """The nodes on the reference cell."""
        return np.asarray(_lagrange(self.cell.name, self.degree, self.variant).points, np.float64)

    @property
    def vertex_weights(self) -> Array:
        """The linear or bilinear basis at the nodes, (nodes, vertices)."""
        x, y = self.points.T
        is_triangle = self.cell.num_vertices == 3
        rows = [1 - x - y, x, y] if is_triangle else np.einsum("in,jn->ijn", [1 - y, y], [1 - x, x])
        return np.reshape(rows, (-1, len(x))).T

    @property
    def edge_nodes(self) -> NDArray[np.intp]:
        """The nodes inside each edge, from its first vertex to its second: (edges, degree − 1)."""
        count = self.cell.num_vertices
        return np.arange(count, count * self.degree).reshape(count, self.degree - 1)

    @property
    def edge_parameters(self) -> Array:
        """The t of those nodes, which is the same on every edge."""
        return self.points[self.edge_nodes[self.cell.edges.index((0, 1))], 0]

    def tabulate(self, points: ArrayLike) -> Array:
        """The basis and its two derivatives at reference points (..., 2): (3, ..., nodes)."""
        points = np.asarray(points, dtype=np.float64)
        lagrange = _lagrange(self.cell.name, self.degree, self.variant)
        table = lagrange.tabulate(1, np.ascontiguousarray(points.reshape(-1, 2)))
        return np.asarray(table, np.float64).reshape(3, *points.shape[:-1], lagrange.dim)

    def edge_basis(self, t: Array) -> Array:
        """The basis of an edge's inner nodes, and its derivative: (2, points, degree − 1)."""
        table = self.tabulate(np.column_stack([t, np.zeros_like(t)]))[:2]
        return table[..., self.edge_nodes[self.cell.edges.index((0, 1))]]

    def edge_points(self, t: Array) -> Array:
        """The reference points of γ(t) on each edge, (edges, points, 2)."""
        starts, ends = self.points[np.transpose(self.cell.edges)][:, :, None]
        return starts + t[:, None] * (ends - starts)

    def exact_degree(self, degree: int) -> int:
        """The degree of the reference rule that integrates physical polynomials of a degree."""
        return (degree + 2) * self.degree - (2 if self.cell.num_vertices == 3 else 1)


@cache
def _lagrange(cell: str, degree: int, variant: str) -> "FiniteElement":
    import basix  # Straight cells are tabulated with NumPy alone.

    family, cell_type = basix.ElementFamily.P, basix.CellType[cell]
    return basix.create_element(family, cell_type, degree, basix.LagrangeVariant[variant])


class Geometry:
    """Many cells of one type, straight or curved.

    Reference points are (points, 2) for the same in every cell, or (cells, points, 2).

    Attributes:
        element: The coordinate element.
        cell: The cell type.
        nodes: (cells, nodes, 2), in the mesh's own type, whose ε decides which cells are curved.
    """

    def __init__(self, element: CoordinateElement, nodes: NDArray[np.floating]) -> None:
        self.element, self.cell, self.nodes = element, element.cell, nodes

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, cells: slice | NDArray[np.integer] | NDArray[np.bool_]) -> "Geometry":
        return Geometry(self.element, self.nodes[cells])

    @cached_property
    def vertices(self) -> Array:
        """The first nodes, (cells, vertices, 2)."""
        return self.nodes[:, : self.cell.num_vertices].astype(np.float64, copy=False)

    @cached_property
    def _relative(self) -> Array:
        # Subtracting a vertex first is exact for a small cell far from the origin.
        return self.nodes - self.vertices[:, :1]

    @cached_property
    def bulges(self) -> Array:
        """How far each edge's inner nodes are from their places on its chord: (cells, edges, ·, 2).

        A node that has slid along a straight edge has a bulge too, since it changes γ(t).
        """
        on_chords, _ = _chords(self.cell, self._relative, self.element.edge_parameters)
        return self._relative[:, self.element.edge_nodes] - on_chords

    @cached_property
    def round_off(self) -> Array:
        """For each cell, the largest displacement of a node that counts as none."""
        largest = abs(self.vertices).max(axis=(1, 2))
        extent = abs(self._relative[:, : self.cell.num_vertices]).max(axis=(1, 2))
        return STRAIGHT_ULPS * float(np.finfo(self.nodes.dtype).eps) * largest + (
            STRAIGHT_SHARE * extent
        )

    @cached_property
    def curved_edges(self) -> NDArray[np.bool_]:
        """Whether each edge has a bulge above round-off, (cells, edges)."""
        if self.element.degree == 1:
            return np.zeros(self.nodes.shape[:2], dtype=bool)
        return (abs(self.bulges) > self.round_off[:, None, None, None]).any(axis=(2, 3))

    @cached_property
    def curved(self) -> NDArray[np.bool_]:
        """Whether each cell has such an edge. Nodes inside a cell change only its map."""
        return np.asarray(self.curved_edges.any(axis=1))

    def push_forward(self, points: Array) -> Array:
        """Map reference points to physical ones, (cells, points, 2)."""
        return self.vertices[:, :1] + self.element.tabulate(points)[0] @ self._relative

    def jacobians(self, points: Array) -> Array:
        """∂xᵢ/∂Xⱼ at reference points, (cells, points, i, j)."""
        return np.stack([d @ self._relative for d in self.element.tabulate(points)[1:]], axis=-1)

    def pull_back(self, points: NDArray[np.floating]) -> Array:
        """Map physical points, (cells, points, 2), to reference ones, by Newton's method.

        A point outside its cell gives one outside the reference cell, or NaN if it is far away.
        """
        targets = points - self.vertices[:, :1]
        # Start from the nearest point of a lattice, with distances that ignore the aspect ratio.
        # It keeps off the vertices, where the Jacobian may be singular.
        lattice = self.element.lattice(self.element.degree + 1)
        seeds = 0.8 * lattice + 0.2 * lattice.mean(axis=0)
        gaps = targets[:, :, None] - (self.element.tabulate(seeds)[0] @ self._relative)[:, None]
        gaps = gaps @ Frames(self.cell, self.vertices).inverse.transpose(0, 2, 1)[:, None]
        found = seeds[(gaps**2).sum(axis=3).argmin(axis=2)]

        cell, point = np.indices(found.shape[:2]).reshape(2, -1)
        for _ in range(_NEWTON_STEPS):
            if not len(cell):
                break
            table = self.element.tabulate(found[cell, point])
            x, along_x, along_y = np.einsum("dpn,pnk->dpk", table, self._relative[cell])
            miss = targets[cell, point] - x
            with np.errstate(divide="ignore", invalid="ignore"):
                step = np.column_stack([cross(miss, along_y), cross(along_x, miss)])
                step /= cross(along_x, along_y)[:, None]
                size = abs(step).max(axis=1)
                found[cell, point] += step / np.maximum(2 * size, 1)[:, None]
            # The error is now the square of the step.
            cell, point = cell[size > 1e-8], point[size > 1e-8]
        found[cell, point] = np.nan
        return found

    def edges(self, t: Array) -> tuple[Array, Array]:
        """γ(t) and γ′(t), each (cells, edges, points, 2). A straight edge's γ′ is its chord."""
        points, tangents = self.edges_from(self._relative, t)
        return self.vertices[:, :1, None] + points, tangents

    def edges_from(self, vertices: Array, t: Array) -> tuple[Array, Array]:
        """Likewise for the cells shifted to other vertices, such as a frame's `offsets`."""
        points, tangents = _chords(self.cell, vertices, t)
        values, slopes = self.element.edge_basis(t)
        return points + values @ self.bulges, tangents + slopes @ self.bulges

    @cached_property
    def signed_areas(self) -> Array:
        """The cells' areas, negative where they go clockwise."""
        areas = np.asarray(signed_areas(self.cell, self.vertices), np.float64)
        if self.curved.any():
            rule, curved = gauss_rule(self.element.degree), self[self.curved]
            swept = cross(*curved.edges_from(curved._relative, rule.points)) @ rule.weights[0]
            areas[self.curved] = swept @ self.cell.edge_sense / 2
        return areas

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Reference points, and weights (cells, points), exact for physical polynomials."""
        import basix

        cell_type = basix.CellType[self.cell.name]
        rule = basix.make_quadrature(cell_type, self.element.exact_degree(degree))
        points, weights = (np.asarray(part, np.float64) for part in rule)
        return points, weights * abs(np.linalg.det(self.jacobians(points)))

    def frames_by_kind(self) -> list[tuple[slice | NDArray[np.bool_], Frames]]:
        """The straight cells and the curved ones, each with their frames."""
        if not self.curved.any():
            return [(slice(None), Frames(self.cell, self.vertices))]
        if self.curved.all():
            return [(slice(None), CurvedFrames(self))]
        return [
            (~self.curved, Frames(self.cell, self.vertices[~self.curved])),
            (self.curved, CurvedFrames(self[self.curved])),
        ]


class CurvedFrames(Frames):
    """The frames of curved cells, which come from the vertices alone, and their edges."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry.cell, geometry.vertices)
        self.geometry = geometry

    def edges(self, t: Array) -> tuple[Array, Array]:
        """γ(t) and γ′(t) in intermediate coordinates, each (cells, edges, points, 2)."""
        inverse = self.inverse.transpose(0, 2, 1)[:, None]
        points, tangents = self.geometry.edges_from(self.offsets, t)
        return points @ inverse, tangents @ inverse


def as_geometry(cell: Cell, nodes: Geometry | NDArray[np.floating]) -> Geometry:
    """Take a bare array for vertices, or for equispaced nodes."""
    if isinstance(nodes, Geometry):
        return nodes
    return Geometry(CoordinateElement.with_nodes(cell, nodes.shape[1]), nodes)


def blended(element: CoordinateElement, vertices: NDArray[np.floating], bulges: Array) -> Geometry:
    """Cells with some vertices and `Geometry.bulges`, their inner nodes placed by `blending`."""
    linear = CoordinateElement(element.cell).tabulate(element.points)[0]
    weights = blending(element, element.points).reshape(element.num_nodes, -1)
    shifts = weights @ bulges.reshape(len(bulges), weights.shape[1], 2)
    anchors = vertices[:, :1].astype(np.float64)
    nodes = (anchors + (linear @ (vertices - anchors) + shifts)).astype(vertices.dtype)
    nodes[:, : element.cell.num_vertices] = vertices
    return Geometry(element, nodes)


def blending(element: CoordinateElement, points: Array) -> Array:
    """The weight of each bulge in the displacement at reference points: (points, edges, ·).

    This is transfinite interpolation: Gordon and Hall's in a quadrilateral, and Szabó and Babuška's
    in a triangle. Both keep an edge's terms of degree m at O(hᵐ), as the full order needs.
    """
    x, y = points.T
    if element.cell.num_vertices == 4:
        edges = [(x, 1 - y), (y, 1 - x), (y, x), (x, y)]
    else:
        edges = []
        for a, b in np.array([1 - x - y, x, y])[list(element.cell.edges), :]:
            t = (1 + b - a) / 2
            edges.append((t, a * b / np.maximum(t * (1 - t), np.finfo(float).eps)))
    return np.stack([element.edge_basis(t)[0] * fade[:, None] for t, fade in edges], axis=1)


def _chords(cell: Cell, vertices: Array, t: Array) -> tuple[Array, Array]:
    starts, ends = (vertices[:, list(side), None] for side in zip(*cell.edges, strict=True))
    return starts + t[:, None] * (ends - starts), ends - starts
