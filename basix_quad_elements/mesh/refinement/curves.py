"""The curves that a mesh's boundary and tagged lines stand for.

Points are complex numbers here. An edge's piece of curve is known by its middle, in the frame in
which the edge runs from 0 to 1, and by its two *bends*: the angles from the edge to the curve's
tangents at its ends. Both halves of a split edge inherit tchildren, so that the curve is the same
wherever and in whatever order it is refined. A circle is reproduced exactly.

These lines are small beside their mesh, so every rank holds all of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.mesh.complex_plane import as_complex, position
from basix_quad_elements.mesh.exchange import find, pair_keys
from basix_quad_elements.mesh.lines import STRAIGHT
from basix_quad_elements.mesh.midside_nodes import edge_middles
from basix_quad_elements.mesh.parts import (
    boundary_edges,
    edge_vertices,
    input_numbers,
    is_true_entity,
    vertex_coordinates,
)
from basix_quad_elements.mesh.record import record_of
from basix_quad_elements.mesh.refinement.curve_fitting import fitted_bends
from basix_quad_elements.notices import warn
from basix_quad_elements.parallel import on_any_rank, shared_errors
from basix_quad_elements.rows import all_rows, chosen_rows, joined

#: A point this close to an edge's middle, as a share of its length, is that middle. It is chosen
#: to lie between the round-off of a user's function and `STRAIGHT`.
_NEGLIGIBLE = 1e-9


class Curves(NamedTuple):
    """Pieces of curve, one for each of some edges.

    Attributes:
        numbers: The positions of the edge's two ends in the mesh's input.
        ends: Those ends.
        middles: The middle of the curve, in the edge's frame.
        bends: The angles from the edge to the curve at both ends.
    """

    numbers: NDArray[np.int64]
    ends: NDArray[np.complex128]
    middles: NDArray[np.complex128]
    bends: NDArray[np.float64]


class Lines:
    """This rank's edges on the boundary and on tagged lines, with what is known of their curves.

    Attributes:
        edges: Those edges, ghosts included.
        curves: Their pieces of curve, which are NaN where nothing is known.
    """

    def __init__(self, mesh: Mesh, facet_tags: MeshTags | None) -> None:
        self._mesh, edge_map = mesh, mesh.topology.index_map(1)
        outer = on_any_rank(edge_map, boundary_edges(mesh))
        listed = outer if facet_tags is None else outer | on_any_rank(edge_map, facet_tags.indices)
        self.edges = np.flatnonzero(listed & is_true_entity(mesh, 1))
        self._outer, self._owned = outer[self.edges], self.edges < edge_map.size_local

        # Running each edge from its leftmost end makes even the round-off the same on all ranks.
        x, vertices = as_complex(vertex_coordinates(mesh)), edge_vertices(mesh)[self.edges]
        vertices = np.take_along_axis(vertices, np.argsort(x[vertices], axis=1), axis=1)
        unknown = np.full(vertices.shape, np.nan)
        self.curves = Curves(
            input_numbers(mesh)[vertices], x[vertices], unknown[:, 0] + 0j, unknown
        )
        if (nodes := edge_middles(mesh)) is not None:
            self._learn(_through_nodes(self.curves, as_complex(nodes)[self.edges]))
        if (inherited := record_of(mesh).curves) is not None:
            self._inherit(inherited)

    def fit(self, corner_angle: float) -> None:
        """Give each edge that has none the smooth curve through the vertices. Collective."""
        everything = all_rows(self._mesh.comm, chosen_rows(self.curves, self._owned))
        outer = all_rows(self._mesh.comm, self._outer[self._owned])
        # The boundary continues only the boundary, and an inner line only an inner line.
        places = 2 * everything.numbers + outer[:, None]
        bends, kinks = fitted_bends(places, everything.ends, corner_angle)
        if len(kinks) and record_of(self._mesh).is_cut_straight:
            warn(
                f"the line at {position(kinks.min())} stays a polygon, since its edges were cut "
                "straight before; pass curved=True from the first refinement on, and read the mesh "
                "without split=True"
            )
        self._learn(self._matching(_from_bends(everything.numbers, everything.ends, bends)))

    def offsets(self) -> NDArray[np.complex128]:
        """From the middle of each edge to that of its curve."""
        return (self.curves.middles - 0.5) * np.diff(self.curves.ends)[:, 0]

    def offsets_to(
        self, curve: Callable[[NDArray[np.float64]], ArrayLike]
    ) -> NDArray[np.complex128]:
        """From the middle of each edge to where a user's function moves it. Collective."""
        ends = self.curves.ends
        middles, lengths = ends.mean(axis=1), abs(ends[:, 1] - ends[:, 0])
        with shared_errors(self._mesh.comm):
            offsets = _call(curve, middles) - middles if len(middles) else middles
            if len(wild := middles[~(abs(offsets) <= lengths)]):
                raise ValueError(
                    f"curved= takes the middle of the edge at {position(wild[0])} to no point "
                    "within the edge's length; it gets the points of all boundaries and tagged "
                    "lines, and must return those of straight sides as they are"
                )
        rounding = 4 * np.finfo(self._mesh.geometry.x.dtype).eps * abs(middles)
        return np.where(abs(offsets) > _NEGLIGIBLE * lengths + rounding, offsets, 0)

    def transfer(
        self,
        fine: Mesh,
        vertex_numbers: NDArray[np.int64],
        middle_numbers: NDArray[np.int64],
        offsets: NDArray[np.complex128] | None,
    ) -> None:
        """Pass the curves on to the refined mesh. Collective.

        Args:
            fine: That mesh.
            vertex_numbers: The position of each of the old vertices in its input.
            middle_numbers: Likewise for the middle of each old edge, or -1 if it was not split.
            offsets: How far each middle was moved, or None if not towards these curves.
        """
        known = self._owned & ~np.isnan(self.curves.middles)
        curves, edges = chosen_rows(self.curves, known), self.edges[known]
        vertices, middles = find(input_numbers(self._mesh), curves.numbers), middle_numbers[edges]
        curves, split = curves._replace(numbers=vertex_numbers[vertices]), middles >= 0
        children = [chosen_rows(curves, ~split)]
        if offsets is not None:
            children += _halves(chosen_rows(curves, split), middles[split], offsets[edges[split]])
        remember_curves(fine, all_rows(fine.comm, joined(children)))

    def _inherit(self, inherited: Curves) -> None:
        """Take over curves, unless the mesh has since changed more than its place and size."""
        then = self._matching(inherited)
        known = ~np.isnan(then.middles)
        ratios = np.diff(self.curves.ends[known])[:, 0] / np.diff(then.ends[known])[:, 0]
        ratios = all_rows(self._mesh.comm, ratios)
        if np.allclose(ratios, ratios[:1], rtol=10 * STRAIGHT, atol=0):
            self._learn(then)

    def _matching(self, others: Curves) -> Curves:
        """The pieces among others that belong to our edges, run our way, or else NaN."""
        rows = find(pair_keys(others.numbers), pair_keys(self.curves.numbers))
        lacking = Curves(np.full((1, 2), -1), *(np.full(s, np.nan) for s in [(1, 2), 1, (1, 2)]))
        numbers, ends, middles, bends = chosen_rows(joined([others, lacking]), rows)
        back = numbers[:, :1] != self.curves.numbers[:, :1]
        return Curves(
            self.curves.numbers,
            np.where(back, ends[:, ::-1], ends),
            np.where(back[:, 0], 1 - middles, middles),
            np.where(back, bends[:, ::-1], bends),
        )

    def _learn(self, curves: Curves) -> None:
        unknown = np.isnan(self.curves.middles)
        self.curves.middles[unknown] = curves.middles[unknown]
        self.curves.bends[unknown] = curves.bends[unknown]


def remember_curves(mesh: Mesh, curves: Curves) -> None:
    """Give a newly built mesh some pieces of curve. Every rank passes all of them."""
    record_of(mesh).curves = curves


def knows_curves(mesh: Mesh) -> bool:
    """Whether a file or an earlier refinement has given a mesh curves."""
    return record_of(mesh).curves is not None or record_of(mesh).midside_nodes is not None


def _call(
    curve: Callable[[NDArray[np.float64]], ArrayLike], points: NDArray[np.complex128]
) -> NDArray[np.complex128]:
    moved = np.asarray(curve(np.array([points.real, points.imag, 0 * points.real])), dtype=float)
    if moved.shape not in [(2, len(points)), (3, len(points))]:
        raise ValueError(
            f"curved= must return the moved points with the shape (2, n) or (3, n); for n = "
            f"{len(points)} it returned the shape {moved.shape}"
        )
    return as_complex(moved.T)


def _from_bends(numbers: NDArray[Any], ends: NDArray[Any], bends: NDArray[np.float64]) -> Curves:
    """Put each middle where the circular arc with the mean of the two bends has it."""
    return Curves(numbers, ends, 0.5 + 0.5j * np.tan((bends[:, 0] - bends[:, 1]) / 4), bends)


def _through_nodes(edges: Curves, nodes: NDArray[np.complex128]) -> Curves:
    """The circular arcs through the ends of edges and their second-order nodes."""
    start, end = edges.ends.T
    middles = (nodes - start) / (end - start)
    turns = np.angle(middles) - np.angle(1 - middles)
    straight = abs(turns) < STRAIGHT
    bends = np.where(straight, 0, turns)[:, None] * [1, -1]
    return edges._replace(middles=np.where(straight, 0.5, middles), bends=bends)


def _halves(curves: Curves, numbers: NDArray[np.int64], offsets: NDArray[Any]) -> list[Curves]:
    """Split pieces at their new vertices. The tangent there is the arc's, turned as a cubic's."""
    (start, end), (first, last) = curves.ends.T, curves.bends.T
    middle, along = (start + end) / 2 + offsets, 0.5 + offsets / (end - start)
    out, back = np.angle(along), np.angle(1 - along)
    tangent = out + back - (first + last) / 4
    halves: list[Any] = [
        ((curves.numbers[:, 0], numbers), (start, middle), (first - out, tangent - out)),
        ((numbers, curves.numbers[:, 1]), (middle, end), (tangent - back, last - back)),
    ]
    return [_from_bends(*map(np.column_stack, half)) for half in halves]
