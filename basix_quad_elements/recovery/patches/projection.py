"""Smooth a broken field by projecting it onto the polynomials on each node's cells."""

from functools import cache
from math import prod
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from basix_quad_elements.fem.sampling import Field, geometry_basis, values_on_cells
from basix_quad_elements.mesh.parts import Part
from basix_quad_elements.recovery.patches.least_squares import rounding_maps
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.patches.partition_of_unity import Blend, Charts
from basix_quad_elements.shapes.cells import Cell, cross
from basix_quad_elements.shapes.polynomials import num_monomials

#: For each part, a field at the points of its owned cells: (cells, points, components).
type Samples = list[NDArray[Any]]


class Rule(NamedTuple):
    """A quadrature rule on the owned cells of a part.

    Attributes:
        part: The part.
        points: The reference points.
        hats: The vertices' weights there, (vertices, points).
        weights: The share of area of each point, (cells, points).
    """

    part: Part
    points: NDArray[np.float64]
    hats: NDArray[np.float64]
    weights: NDArray[np.float64]


def rules_for(parts: list[Part], order: int) -> list[Rule]:
    """The rules for fields that come from a sequence's elements of some order."""
    rules = []
    for part in parts:
        points, weights, basis = _reference_rule(part.cell, 2 * order + 2)
        vertices = part.coordinates(slice(part.num_owned))
        along_x, along_y = basis[1:, None] @ (vertices - vertices[:, :1])
        rules.append(Rule(part, points, basis[0].T.copy(), weights * abs(cross(along_x, along_y))))
    return rules


@cache
def _reference_rule(cell: Cell, degree: int) -> tuple[Any, Any, NDArray[np.float64]]:
    points, weights = basix.make_quadrature(basix.CellType[cell.name], degree)
    return points, weights, geometry_basis(cell, np.asarray(points))


def sample_at(field: Field, part: Part, points: NDArray[np.float64]) -> NDArray[Any]:
    """A field at reference points of a part's owned cells, in double precision. Collective."""
    cells = np.arange(part.num_owned, dtype=np.int32)
    values = values_on_cells(field, part, cells, np.zeros(0), points)[1]
    return values.astype(np.result_type(values, np.float64), copy=False)


def samples_of(field: Field, rules: list[Rule]) -> Samples:
    """A field at the rules' points. Collective."""
    return [sample_at(field, rule.part, rule.points) for rule in rules]


def project(nodes: Nodes, rules: list[Rule], samples: Samples, degree: int) -> Blend:
    """Blend the polynomials that are closest to a field round each node. Collective.

    Distance is measured in L², weighted by the node's hat function. So the blend reproduces
    polynomials, has the field's integral, and never has a larger norm, on any mesh.
    """
    charts, size = _charts(nodes), num_monomials(degree)
    shape = len(nodes.x), size + samples[0].shape[2], size
    systems = np.zeros(shape, dtype=np.result_type(*samples))
    for rule, corners, values in zip(rules, nodes.corners, samples, strict=True):
        for batch, table in charts.tables(degree, corners, rule.hats):
            weighted = (table * (rule.weights[batch, None] * rule.hats)[:, :, None]).swapaxes(2, 3)
            shares = np.empty((*table.shape[:2], *shape[1:]), dtype=systems.dtype)
            np.matmul(table, weighted, out=shares[:, :, :size])
            np.matmul(values[batch, None].swapaxes(2, 3), weighted, out=shares[:, :, size:])
            _add_rows(systems, corners[batch], shares)
    gram, moments = np.split(nodes.total(systems).swapaxes(1, 2), [size], axis=2)
    return Blend(charts, nodes.spread(np.linalg.solve(gram, moments).swapaxes(1, 2)))


def misfits(blend: Blend, rules: list[Rule], samples: Samples) -> Samples:
    """A blend minus the field that was sampled."""
    triples = zip(blend.charts.nodes.corners, rules, samples, strict=True)
    return [blend.in_cells(corners, rule.hats) - values for corners, rule, values in triples]


def hat_integrals(nodes: Nodes, rules: list[Rule], samples: Samples) -> NDArray[Any]:
    """The integrals of a field times each owned node's hat function. Collective."""
    totals = np.zeros((len(nodes.x), samples[0].shape[2]), dtype=np.result_type(*samples))
    for rule, corners, values in zip(rules, nodes.corners, samples, strict=True):
        _add_rows(totals, corners, rule.hats @ (rule.weights[..., None] * values))
    return nodes.total(totals)


def _charts(nodes: Nodes) -> Charts:
    """Coordinates in which the vertices of each node's cells lie round the origin."""
    sums = np.zeros((len(nodes.x), 6))
    for corners in nodes.corners:
        position = nodes.x[corners]
        x, y = np.moveaxis(position[:, None] - position[:, :, None], 3, 0)
        terms = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=2)
        _add_rows(sums, corners, terms.sum(axis=3))
    sums = nodes.spread(nodes.total(sums))
    x, y, xx, xy, yy = sums[:, 1:].T / sums[:, 0]
    maps = rounding_maps(xx - x * x, xy - x * y, yy - y * y)
    return Charts(nodes, np.column_stack([x, y]), np.moveaxis(maps, 2, 0).copy())


def _add_rows(totals: NDArray[Any], nodes: NDArray[np.intp], shares: NDArray[Any]) -> None:
    """`np.add.at`, which is slow for long rows."""
    distinct, rows = np.unique(nodes.ravel(), return_inverse=True)
    gather = csr_array(
        (np.ones(rows.size), rows, np.arange(rows.size + 1)), (rows.size, len(distinct))
    )
    flat = totals.reshape(len(totals), prod(totals.shape[1:]))
    flat[distinct] += gather.T @ shares.reshape(rows.size, flat.shape[1])
