"""Zienkiewicz-Zhu recovery: project a broken field onto the polynomials on each node's cells."""

from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from basix_quad_elements.recovery.patches.least_squares import normal_equations, solve, whitening
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.patches.partition_of_unity import Charts, PatchField
from basix_quad_elements.recovery.quadrature import Rule, Samples
from basix_quad_elements.shapes.polynomials import num_monomials


class Projection:
    """A linear map from samples at the rules' points to a smooth field. All methods are collective.

    It depends on the mesh and its interfaces alone.
    """

    def __init__(self, nodes: Nodes, rules: list[Rule]) -> None:
        self.nodes, self.rules, self._charts = nodes, rules, _charts(nodes)
        self._parts = list(zip(nodes.corners, rules, strict=True))

    def __call__(self, samples: Samples, degree: int) -> PatchField:
        """Join the polynomials that are closest to a field round each node.

        Distance is measured in L², weighted by the node's hat function. So the result reproduces
        polynomials, has the field's integral, and never has a larger norm, on any mesh.
        """
        nodes, size, dtype = self.nodes, num_monomials(degree), np.result_type(*samples)
        systems = np.zeros((len(nodes.x), size + samples[0].shape[2], size), dtype)
        for (corners, (points, weights)), values in zip(self._parts, samples, strict=True):
            for batch, table in self._charts.tables(degree, corners, points):
                data = values[batch, None].swapaxes(2, 3)
                shares = normal_equations(table, weights[batch, None] * points.hats, data)
                _add_rows(systems, corners[batch], shares)
        return PatchField(self._charts, nodes.spread(solve(nodes.total(systems))))

    def residuals(self, field: PatchField, samples: Samples) -> Samples:
        """A recovered field minus the one that was sampled."""
        pairs = zip(self._parts, samples, strict=True)
        return [field.in_cells(corners, rule.points) - values for (corners, rule), values in pairs]

    def integrals(self, samples: Samples) -> NDArray[np.inexact]:
        """The integrals of a field times each owned node's hat function."""
        totals = np.zeros((len(self.nodes.x), samples[0].shape[2]), np.result_type(*samples))
        for (corners, (points, weights)), values in zip(self._parts, samples, strict=True):
            _add_rows(totals, corners, points.hats @ (weights[..., None] * values))
        return self.nodes.total(totals)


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
    maps = whitening(xx - x * x, xy - x * y, yy - y * y)
    return Charts(nodes, nodes.x + np.column_stack([x, y]), maps)


def _add_rows(totals: NDArray[np.inexact], nodes: NDArray[np.intp], shares: NDArray) -> None:
    """`np.add.at`, which is slow for long rows."""
    distinct, rows = np.unique(nodes.ravel(), return_inverse=True)
    shape = len(distinct), rows.size
    gather = csc_array((np.ones(rows.size), rows, np.arange(rows.size + 1)), shape)
    sums = gather @ shares.reshape(rows.size, prod(totals.shape[1:]))
    totals[distinct] += sums.reshape(len(distinct), *totals.shape[1:])
