"""A cell's DoFs as points and weights, on straight and curved cells alike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Frames, turn_right
from basix_quad_elements.shapes.curved import slope_rule
from basix_quad_elements.shapes.families import Family
from basix_quad_elements.shapes.functionals import EdgeRule, lobatto_rule, on_curved_edges
from basix_quad_elements.shapes.geometry import CoordinateElement, Geometry
from basix_quad_elements.shapes.orthonormal import orthonormal_basis
from basix_quad_elements.shapes.polynomials import monomial_gradients, monomial_values

Array = NDArray[np.float64]


class DofWeights(NamedTuple):
    """Each DoF as a weighted sum of a function's jets: see `functionals`.

    Attributes:
        points: On the reference cell: the points of `edge_rule` on each edge, then any inside.
        weights: Shape (cells, dofs, points, 3), for edges that run in the cell's own directions.
    """

    points: Array
    weights: Array

    def apply(self, jets: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Map jets at the points, (cells, points, 3, ...), to DoFs, (cells, dofs, ...)."""
        return np.einsum("cdpj,cpj...->cd...", self.weights, jets)


def edge_rule(family: Family, element: CoordinateElement) -> EdgeRule:
    """A rule with both ends, for which all DoFs are exact on the family's own functions."""
    count = len(slope_rule(element, family.order).points)
    # A source moment meets the flux with a polynomial of degree k − 2 in x, not in t.
    return lobatto_rule(count + (family.order - 2) * (element.degree - 1) // 2)


def dof_weights(family: Family, geometry: Geometry) -> DofWeights:
    """A family's functionals on some cells. The weights take up to 0.5 MB a cell: use batches."""
    cell, rule = geometry.cell, edge_rule(family, geometry.element)
    at_vertex, on_edge, inside = family.dofs
    count, size = cell.num_vertices, len(rule.points)
    points = geometry.element.edge_points(rule.points).reshape(-1, 2)
    _, tangents = geometry.edges(rule.points)

    weights: Array = np.zeros((len(geometry), family.dim(cell), count, size, 3))
    units = np.eye(3 * size).reshape(size, 3, size, 3)
    for e, ends in enumerate(cell.edges):
        for vertex, end in zip(ends, (0, -1), strict=True):
            for i, dof in enumerate(at_vertex, vertex * len(at_vertex)):
                weights[:, i] = 0
                weights[:, i, e, end, dof.quantity] = 1
        first = count * len(at_vertex) + e * len(on_edge)
        amounts = on_curved_edges(on_edge, rule, units, tangents[:, e, None, None])
        weights[:, first : first + len(on_edge), e] = np.moveaxis(amounts, -1, 1)
    weights = weights.reshape(*weights.shape[:2], len(points), 3)
    if not inside:
        return DofWeights(points, weights)

    degree = family.order - 2
    inner, volumes = geometry.quadrature(family.total_degree(cell) + degree - bool(at_vertex))
    points = np.vstack([points, inner])
    weights = np.pad(weights, [(0, 0), (0, 0), (0, len(inner)), (0, 0)])
    tests = _orthonormal_jets(geometry, degree, points)[:, [dof.moment for dof in inside]]
    outer, within = np.split(weights[:, -len(inside) :], [count * size], axis=2)
    if family.value_shape:
        # By parts, so that a velocity needs no derivatives.
        senses = np.sign(geometry.signed_areas)[:, None] * cell.edge_sense
        normals = turn_right(tangents) * (senses[..., None] * rule.weights[0])[..., None]
        normals = normals.reshape(len(geometry), 1, count * size, 2)
        outer[..., 1:] = tests[:, :, : count * size, :1] * normals
        within[..., 1:] = -tests[:, :, count * size :, 1:] * volumes[:, None, :, None]
    else:
        means = volumes / volumes.sum(axis=1, keepdims=True)
        within[..., 0] = tests[:, :, count * size :, 0] * means[:, None]
    return DofWeights(points, weights)


def _orthonormal_jets(geometry: Geometry, degree: int, points: Array) -> Array:
    """Their values and physical gradients at reference points, (cells, polynomials, points, 3)."""
    frames = Frames(geometry.cell, geometry.vertices)
    offsets = geometry.nodes - geometry.vertices[:, :1] + frames.offsets[:, :1]
    intermediate = geometry.element.tabulate(points)[0] @ offsets @ frames.inverse.swapaxes(1, 2)
    values = monomial_values(degree + 1, intermediate)
    gradients = frames.inverse.swapaxes(1, 2)[:, None] @ monomial_gradients(degree + 1, values)
    jets, basis = (
        np.concatenate([values[:, :, None], gradients], 2),
        orthonormal_basis(geometry, degree),
    )
    return np.einsum("cpjm,cmq->cqpj", jets[..., : basis.shape[1]], basis)
