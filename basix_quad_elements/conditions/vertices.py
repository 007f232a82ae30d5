"""What the facets that meet at a vertex fix of its vector: the gradient, or the velocity."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.conditions.prescription import Prescription, chosen_rows
from basix_quad_elements.parallel import add_at
from basix_quad_elements.shapes.cells import turn_right

#: Directions closer than this, in radians, are the same.
PARALLEL = 1e-7
#: A corner is obtuse when it is wider than this, which no round-off in a mesh file makes of 90°.
OBTUSE = np.radians(91)


class VertexVectors(NamedTuple):
    """What is fixed at some vertices.

    Attributes:
        vertices: Their global indices, in order.
        whole: Whether the vector is fixed in both directions.
        directions: If it is not, the unit vector along which it is.
        vectors: The vector, or its part in that direction.
        turns: By how much the boundary turns at an eased corner, and elsewhere zero.
        angles: The angle between two boundary facets that prescribe only the first component, of
            which one may be the other's image in a line of symmetry; elsewhere NaN.
    """

    vertices: NDArray[np.int64]
    whole: NDArray[np.bool_]
    directions: NDArray[np.float64]
    vectors: NDArray[np.inexact]
    turns: NDArray[np.float64]
    angles: NDArray[np.float64]


class _Ends(NamedTuple):
    """The ends of prescribed facets, with a row for each. Most columns are a `Prescription`'s.

    Attributes:
        vertices: The number of each end's vertex, below `count`.
        away: The unit vector along the facet, away from the vertex.
    """

    vertices: NDArray[np.intp]
    away: NDArray[np.float64]
    lengths: NDArray[np.float64]
    normals: NDArray[np.float64]
    directions: NDArray[np.float64]
    along: NDArray[np.inexact]
    corner_angles: NDArray[np.float64]
    eased: NDArray[np.bool_]


def vertex_vectors(first: Prescription | None, second: Prescription | None) -> VertexVectors:
    """Fit each vertex's vector to the facets that end there.

    Where a facet has both components, the second *yields* to its neighbours' first: a lid stops at
    a wall, rather than push through it. The other components *lead*.
    """
    given = [p for p in (first, second) if p]
    if not given:
        none = np.zeros((0, 2))
        return VertexVectors(np.zeros(0, np.int64), np.zeros(0, bool), none, none, *none.T)
    vertices, ends = _ends(given)
    yields = np.zeros(len(ends.vertices), dtype=bool)
    if first and second:
        yields[2 * len(first.edges) :] = np.isin(second.edges, first.edges).repeat(2)
    leading, yielding = chosen_rows(ends, ~yields), chosen_rows(ends, yields)

    count = len(vertices)
    corner, weights, turns, angles = _classify(count, leading)
    angles[yielding.vertices] = np.nan
    matrix, rhs = _least_squares(count, leading, weights)
    strengths, axes = np.linalg.eigh(matrix)
    main, other = axes[..., 1], turn_right(axes[..., 1])
    vectors = main * (_dot(main, rhs) / strengths[:, 1])[:, None]

    # The other direction is a corner's own, and elsewhere is left to the yielding components.
    second_matrix, second_rhs = _least_squares(count, yielding, 1 / yielding.lengths)
    matrix[~corner], rhs[~corner] = second_matrix[~corner], second_rhs[~corner]
    strength = np.einsum("vi,vij,vj->v", other, matrix, other)
    whole = strength > PARALLEL**2 * np.trace(matrix, axis1=1, axis2=2)
    remainder = _dot(other, rhs - np.einsum("vij,vj->vi", matrix, vectors))
    vectors[whole] += other[whole] * (remainder[whole] / strength[whole])[:, None]
    return VertexVectors(vertices, whole, main, vectors, turns, angles)


def _ends(given: list[Prescription]) -> tuple[NDArray[np.int64], _Ends]:
    def column(name: str) -> NDArray[Any]:
        return np.concatenate([getattr(prescription, name) for prescription in given])

    vertices, numbers = np.unique(column("vertices").ravel(), return_inverse=True)
    lengths = np.linalg.norm(column("tangents"), axis=1)
    tangents = column("tangents") / lengths[:, None]
    shared = ("normals", "directions", "corner_angles", "eased")
    return vertices, _Ends(
        vertices=numbers,
        away=np.stack([tangents, -tangents], axis=1).reshape(-1, 2),
        lengths=lengths.repeat(2),
        along=column("along").ravel(),
        **{name: column(name).repeat(2, axis=0) for name in shared},
    )


def _least_squares(
    count: int, ends: _Ends, weights: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.inexact]]:
    """The normal equations for each vertex's vector."""
    weighted = weights[:, None] * ends.directions
    matrix = add_at(count, ends.vertices, weighted[:, :, None] * ends.directions[:, None])
    return matrix, add_at(count, ends.vertices, weighted * ends.along[:, None])


def _is_corner(count: int, ends: _Ends) -> NDArray[np.bool_]:
    """Whether the prescribed directions differ by more than the corner angle."""
    meeting = np.bincount(ends.vertices, minlength=count)
    half_angle = add_at(count, ends.vertices, ends.corner_angles) / meeting / 2
    # The sides of a sharp tip are nearly parallel too, but their normals nearly cancel.
    on_boundary = np.bincount(ends.vertices, ends.normals.any(axis=1), count)
    spread = np.linalg.norm(add_at(count, ends.vertices, ends.normals), axis=1)
    half_angle[spread < on_boundary * np.sin(half_angle)] = 0
    # Two directions an angle θ apart give eigenvalues in the ratio tan²(θ/2).
    small, large = np.linalg.eigvalsh(_least_squares(count, ends, np.ones_like(ends.lengths))[0]).T
    return small > large * np.tan(np.maximum(half_angle, PARALLEL)) ** 2


def _classify(
    count: int, ends: _Ends
) -> tuple[NDArray[np.bool_], NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Tell corners, where both directions are held, from curves and from *eased* corners.

    At an obtuse simply supported corner the exact gradient is zero, but rises like a small power of
    the distance, and holding both slopes converges very slowly. So only the slope across the
    bisector is held. Where a support meets a line of symmetry, its mirror image is the other side.

    Returns:
        Which vertices are corners, each end's weight in the fit, the turns of eased corners, and
        the angles between supports.
    """

    def total(values: NDArray[Any]) -> NDArray[Any]:
        return add_at(count, ends.vertices, values * 1.0)

    inward, is_support = total(ends.away), abs(_dot(ends.directions, ends.away)) > 0.5
    two_sides = (total(np.ones_like(ends.lengths)) == 2) & (total(ends.normals.any(axis=1)) == 2)
    angle = 2 * np.arccos(np.minimum(np.linalg.norm(inward, axis=1) / 2, 1))
    angle = np.where(_dot(total(ends.normals), inward) < 0, angle, 2 * np.pi - angle)
    # Past 135° the two directions differ enough to make a corner in any case.
    mirrored = two_sides & (total(is_support) == 1) & (angle < 0.75 * np.pi)
    angle[mirrored] *= 2

    turn, corner = np.pi - angle, _is_corner(count, ends)
    limit = np.maximum(total(ends.corner_angles * is_support), 2 * PARALLEL)
    corner[mirrored] = (abs(turn) > limit)[mirrored]
    may_ease = two_sides & (total(ends.eased) == 2 - mirrored)
    eased = corner & may_ease & (angle > OBTUSE) & (turn > 0)
    corner &= ~eased

    # Weighting by inverse length gives the exact tangent where the vertices lie on a circle.
    weights = np.where(eased[ends.vertices], 1, 1 / ends.lengths)
    weights[(mirrored & ~corner)[ends.vertices] & is_support] = 0
    supported = mirrored | (two_sides & (total(is_support) == 2))
    return corner, weights, np.where(eased, turn, 0), np.where(supported, angle, np.nan)


def _dot(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    return np.einsum("vi,vi->v", a, b)
