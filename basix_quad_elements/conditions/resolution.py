"""Turn what conditions prescribe on facets into what is fixed at vertices and on edges.

Each facet has two components. The *first* is a plate's deflection, with its slope along the facet,
or a flow's normal velocity. The *second* is the slope across the facet, or the tangential velocity.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.conditions.sides import Prescription
from basix_quad_elements.parallel import add_at
from basix_quad_elements.shapes.cells import turn_right

#: Directions closer than this, in radians, are the same.
_PARALLEL = 1e-7


@dataclass(frozen=True)
class Demands:
    """What one condition asks for: components on facets, or deflections at global vertices."""

    first: Prescription | None = None
    second: Prescription | None = None
    points: tuple[NDArray[np.int64], NDArray[np.inexact]] | None = None


class Fixed(NamedTuple):
    """What is fixed in a space, by this rank's positions in `u.x.array`.

    Attributes:
        dofs: DoFs that are fixed whole.
        values: Their values.
        pairs: The x and y DoFs of vertices where only a slanted combination is fixed.
        directions: The unit vector of each combination.
        amounts: The value of each combination.
    """

    dofs: NDArray[np.int32]
    values: NDArray[np.inexact]
    pairs: NDArray[np.int32]
    directions: NDArray[np.float64]
    amounts: NDArray[np.inexact]


def resolve(
    mesh: Any,
    vertex_dofs: NDArray[np.int32],
    flux_dofs: NDArray[np.int32] | None,
    demands: list[Demands],
) -> Fixed:
    """Combine conditions on one space. For the same component of a facet, the last one counts."""
    vertex_map = mesh.topology.index_map(0)
    first, second = _latest([d.first for d in demands]), _latest([d.second for d in demands])
    dofs, values = [], []

    def fix(
        table: NDArray[np.int32], index_map: Any, entities: NDArray[np.int64], amounts: Any
    ) -> None:
        local = index_map.global_to_local(np.ascontiguousarray(entities))
        dofs.append(table[local[local >= 0]].ravel())
        values.append(amounts[local >= 0].ravel())

    if first and flux_dofs is not None:
        fix(flux_dofs, mesh.topology.index_map(1), first.edges, first.whole)
    elif first:
        vertices, where, counts = np.unique(
            first.vertices.ravel(), return_inverse=True, return_counts=True
        )
        fix(
            vertex_dofs[:, 0],
            vertex_map,
            vertices,
            add_at(len(vertices), where, first.whole.ravel()) / counts,
        )
    for demand in demands:
        if demand.points is not None:
            fix(vertex_dofs[:, 0], vertex_map, *demand.points)

    vertices, both, directions, vectors = _vertex_vectors(first, second)
    pairs = vertex_dofs[:, -2:]
    fix(pairs, vertex_map, vertices[both], vectors[both])
    on_axis = abs(directions[:, ::-1]) < 1e-3 * _PARALLEL
    for axis in range(2):
        chosen = ~both & on_axis[:, axis]
        fix(pairs[:, axis], vertex_map, vertices[chosen], vectors[chosen, axis])
    local = vertex_map.global_to_local(vertices)
    slanted = ~both & ~on_axis.any(axis=1) & (local >= 0)

    distinct, last = np.unique(np.concatenate(dofs)[::-1], return_index=True)
    amounts = (directions * vectors).sum(axis=1)
    return Fixed(
        distinct,
        np.concatenate(values)[::-1][last],
        pairs[local[slanted]],
        directions[slanted],
        amounts[slanted],
    )


def _latest(prescriptions: list[Prescription | None]) -> Prescription | None:
    given = [p for p in reversed(prescriptions) if p]
    if not given:
        return None
    joined = Prescription(*map(np.concatenate, zip(*given, strict=True)))
    return _rows(joined, np.unique(joined.edges, return_index=True)[1])


def _rows(prescription: Prescription, rows: NDArray[Any]) -> Prescription:
    return Prescription(*(column[rows] for column in prescription))


def _vertex_vectors(
    first: Prescription | None, second: Prescription | None
) -> tuple[NDArray[Any], ...]:
    """Work out the gradient, or the velocity, at each vertex.

    Where a facet has both components, the second yields to its neighbours' first: a lid stops at a
    wall, rather than push through it.

    Returns:
        The vertices; whether each is fixed in both directions; if not, in which; and the vector.
    """
    given = [p for p in (first, second) if p]
    if not given:
        return np.zeros(0, np.int64), np.zeros(0, bool), np.zeros((0, 2)), np.zeros((0, 2))
    facets = Prescription(
        *map(np.concatenate, zip(*(p._replace(whole=p.along) for p in given), strict=True))
    )
    yielding = np.zeros(len(facets.edges), dtype=bool)
    if first and second:
        yielding[len(first.edges) :] = np.isin(second.edges, first.edges)
    vertices, where = np.unique(facets.vertices, return_inverse=True)

    def total(chosen: NDArray[np.bool_], at_ends: NDArray[Any]) -> NDArray[Any]:
        rows = np.broadcast_to(at_ends, (len(chosen), 2, *at_ends.shape[2:]))
        return add_at(len(vertices), where.reshape(-1, 2)[chosen], rows[chosen])

    # Weighting by inverse length gives the exact tangent where the vertices lie on a circle.
    d, weights = facets.directions[:, None], 1 / facets.lengths[:, None, None]
    squares = d[..., None] * d[..., None, :]
    matrices, sums = weights[..., None] * squares, weights * d * facets.along[..., None]
    matrix, rhs = total(~yielding, matrices), total(~yielding, sums)

    # Two directions an angle θ apart give eigenvalues in the ratio tan²(θ/2).
    count = total(~yielding, np.ones((len(d), 1)))
    half_angle = total(~yielding, facets.corner_angles[:, None]) / count / 2
    small, large = np.linalg.eigvalsh(total(~yielding, squares)).T
    # The sides of a sharp tip are nearly parallel too, but their normals nearly cancel.
    on_boundary = total(~yielding, facets.normals.any(axis=1)[:, None] * 1.0)
    tip = np.linalg.norm(total(~yielding, facets.normals[:, None]), axis=1) < on_boundary * np.sin(
        half_angle
    )
    corner = small > large * np.tan(np.maximum(np.where(tip, 0, half_angle), _PARALLEL)) ** 2

    strengths, axes = np.linalg.eigh(matrix)
    main = axes[..., 1]
    vectors = main * ((main * rhs).sum(axis=1) / strengths[:, 1])[:, None]
    other = turn_right(main)
    matrix = np.where(corner[:, None, None], matrix, total(yielding, matrices))
    rhs = np.where(corner[:, None], rhs, total(yielding, sums))
    strength = np.einsum("vi,vij,vj->v", other, matrix, other)
    both = strength > _PARALLEL**2 * np.trace(matrix, axis1=1, axis2=2)
    remainder = np.einsum("vi,vi->v", other, rhs - np.einsum("vij,vj->vi", matrix, vectors))
    vectors[both] += other[both] * (remainder[both] / strength[both])[:, None]
    return vertices, both, main, vectors
