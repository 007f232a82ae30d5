"""The scalar element of degree k ≥ 3: the polynomial of least norm that has the given data.

docs/background/higher-degrees.md states the construction, and `c/least_norm.h` is its C twin.
All is in intermediate coordinates, where the problem depends on the paper's (s1, s2) alone.

The *data* are the value and gradient at each vertex, then for each edge the moments 1 to k − 3 of
the slope along it and the moments 0 to k − 3 of the slope across it.
"""

from functools import cache
from math import comb, factorial

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Cell, turn_right
from basix_quad_elements.shapes.functionals import EdgeRule, gauss_rule
from basix_quad_elements.shapes.polynomials import (
    exponents,
    monomial_gradients,
    monomial_values,
    num_monomials,
    substitution,
)

#: Each degree above k makes a coefficient this many times as costly.
_PENALTY = 6.0


@cache
def slope_functionals(order: int) -> EdgeRule:
    """The k functionals that a slope meets along an edge, as weights at some points.

    The first k − 2 are its moments. The last two vanish on the polynomials of degree k − 1, for
    which they say that the Legendre series has the right even or odd part at the ends. The first of
    them involves moments up to k − 2, and the second up to k − 1.
    """
    gauss = gauss_rule(order + 2)
    weights = np.pad(gauss.weights[:order], [(0, 0), (0, 2)])
    return EdgeRule(np.append(gauss.points, [0.0, 1.0]), with_ties(weights, ends=(-2, -1)))


def with_ties(moments: NDArray[np.float64], ends: tuple[int, int]) -> NDArray[np.float64]:
    """Turn the last two of k moments into ties, given which of the points are the edge's ends."""
    order, weights = len(moments), moments.copy()
    series = (2 * np.arange(order) + 1)[:, None] * moments
    for last in (order - 2, order - 1):
        weights[last] = series[last::-2].sum(axis=0)
        weights[last, list(ends)] -= (-1) ** last / 2, 0.5
    return weights


def monomial_sizes(cell: Cell, order: int) -> list[float]:
    """The multiples of the monomials in regular coordinates that have norm 1 above degree k."""
    return [
        factorial(i) * factorial(j) * comb(i + j, i) ** 0.5 / _PENALTY ** max(i + j - order, 0)
        for i, j in exponents(cell.scalar_degree(order))
    ]


@cache
def unit_polynomials(cell: Cell, order: int) -> NDArray[np.float64]:
    """As columns, a basis whose members above degree k are orthonormal in the norm."""
    degree = cell.scalar_degree(order)
    return substitution(degree, np.array(cell.regular)) * monomial_sizes(cell, order)


def response(cell: Cell, order: int, shapes: NDArray[np.float64]) -> NDArray[np.float64]:
    """For cells of some shapes, the maps from data to coefficients: (cells, monomials, data)."""
    distinct, which = np.unique(shapes, axis=0, return_inverse=True)
    data, ties = _functionals(cell, order, cell.corners(distinct))
    return least_solutions(cell, order, data, ties)[which.ravel()]


def least_solutions(
    cell: Cell, order: int, data: NDArray[np.float64], ties: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The same from equations, (cells, rows, monomials). The ties must vanish on P_k."""
    basis, low = unit_polynomials(cell, order), num_monomials(order)
    data, ties = data @ basis, ties @ basis

    # Turn the data's equations so that the last few are blind to P_k, as the ties are already.
    turn, triangle = np.linalg.qr(data[..., :low], "complete")
    turn = turn.transpose(0, 2, 1)
    high = turn @ data[..., low:]
    q, r = np.linalg.qr(np.hstack([ties[..., low:], high[:, low:]]).transpose(0, 2, 1))
    tied = ties.shape[1]
    upper = q[..., tied:] @ np.linalg.inv(r[:, tied:, tied:]).transpose(0, 2, 1) @ turn[:, low:]
    lower = np.linalg.solve(triangle[:, :low], turn[:, :low] - high[:, :low] @ upper)
    return basis @ np.hstack([lower, upper])


def vertex_jets(degree: int, corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The monomials' values and gradients at the vertices, (cells, vertices, 3, monomials)."""
    values = monomial_values(degree, corners)
    return np.concatenate([values[:, :, None], monomial_gradients(degree, values)], axis=2)


def _functionals(
    cell: Cell, order: int, corners: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each monomial's data, and the ties that must vanish: (cells, rows, monomials)."""
    degree, rule = cell.scalar_degree(order), slope_functionals(order)
    jets = vertex_jets(degree, corners)
    starts, ends = corners[:, cell.edges].transpose(2, 0, 1, 3)
    tangents = ends - starts
    points = starts[:, :, None] + rule.points[:, None] * tangents[:, :, None]
    gradients = monomial_gradients(degree, rule.weights @ monomial_values(degree - 1, points))
    along, across = (
        (d[:, :, None, None] @ gradients)[..., 0, :] for d in (tangents, turn_right(tangents))
    )

    def rows(*groups: NDArray[np.float64]) -> NDArray[np.float64]:
        joined = np.concatenate(groups, axis=2)
        return joined.reshape(len(corners), joined.shape[1] * joined.shape[2], joined.shape[3])

    data = np.hstack([rows(jets), rows(along[:, :, 1:-2], across[:, :, :-2])])
    return data, rows(along[:, :, -2:], across[:, :, -2:-1])
