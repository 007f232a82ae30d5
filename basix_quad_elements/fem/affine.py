"""The DoFs of affine functions, which need neither sampling nor communication."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.fem.dofs import entity_dofs, require_family
from basix_quad_elements.mesh.parts import (
    coordinate_element,
    edge_bulges,
    edge_vertices,
    true_edges,
    vertex_coordinates,
)
from basix_quad_elements.shapes.functionals import (
    gauss_rule,
    lobatto_rule,
    on_curved_edges,
    on_edges,
)


class AffineDofs(NamedTuple):
    """Some DoFs, and what they make of the functions that are affine about a vertex of theirs.

    Attributes:
        dofs: Their positions in `u.x.array`.
        vertices: That vertex.
        amounts: Each DoF of 1, x − x_v and y − y_v in each component, (dofs, components, 3).
    """

    dofs: NDArray[np.int32]
    vertices: NDArray[np.int32]
    amounts: NDArray[np.float64]


def affine_dofs(V: fem.FunctionSpace) -> AffineDofs:
    """The DoFs on the vertices and edges of a space. Those of a velocity's cells are all zero."""
    family = require_family(V, "affine_dofs")
    x, size = vertex_coordinates(V.mesh), family.value_size

    def jets(offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        """Shape (entities, components, functions, points, 3)."""
        values = np.insert(offsets, 0, 1.0, axis=2).transpose(0, 2, 1)
        table = np.zeros((len(offsets), size, *values.shape[1:], 3))
        if family.value_shape:
            table[:, 0, ..., 1] = table[:, 1, ..., 2] = values
        else:
            table[:, 0, ..., 0] = values
            table[:, 0, 1, :, 1] = table[:, 0, 2, :, 2] = 1
        return table

    at_vertex = jets(np.zeros((1, 1, 2)))[..., 0, [dof.quantity for dof in family.dofs[0]]]
    groups = [(entity_dofs(V, 0), np.arange(len(x), dtype=np.int32), at_vertex.repeat(len(x), 0))]
    if family.dofs[1]:
        edges = true_edges(V.mesh)
        ends = edge_vertices(V.mesh)[edges]
        tangents, rule = x[ends[:, 1]] - x[ends[:, 0]], lobatto_rule(3)
        along = jets(rule.points[:, None] * tangents[:, None])
        # Along a straight edge such functions have only two Legendre moments.
        amounts = np.zeros((len(ends), size, 3, len(family.dofs[1])))
        low = [i for i, dof in enumerate(family.dofs[1]) if dof.moment < 2]
        amounts[..., low] = on_edges(
            [family.dofs[1][i] for i in low], rule, along, tangents[:, None, None]
        )
        element, bulges = coordinate_element(V.mesh.ufl_domain()), edge_bulges(V.mesh, edges)
        if (curved := bulges.any(axis=(1, 2))).any():
            rule, chords = gauss_rule(element.degree + family.order), tangents[curved, None]
            values, slopes = element.edge_basis(rule.points)[:, None] @ bulges[curved]
            along = jets(rule.points[:, None] * chords + values)
            amounts[curved] = on_curved_edges(
                family.dofs[1], rule, along, (chords + slopes)[:, None, None]
            )
        groups.append((entity_dofs(V, 1)[edges], ends[:, 0], amounts))
    flat = [
        (dofs.ravel(), vertices.repeat(dofs.shape[1]), np.moveaxis(a, 3, 1).reshape(-1, size, 3))
        for dofs, vertices, a in groups
    ]
    return AffineDofs(*map(np.concatenate, zip(*flat, strict=True)))


def constant_dofs(
    V: fem.FunctionSpace, value: NDArray[np.inexact]
) -> tuple[NDArray[np.int32], NDArray[np.inexact]]:
    """The DoFs of a constant function that need not be zero, and what they are."""
    if not require_family(V, "constant_dofs").dofs[0]:
        means = entity_dofs(V, 2)[:, 0]
        return means, np.full(len(means), value[0])
    dofs, _, amounts = affine_dofs(V)
    return dofs, amounts[..., 0] @ value
