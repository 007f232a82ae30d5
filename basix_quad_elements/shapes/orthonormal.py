"""Each cell's orthonormal polynomials: the pressure's basis, and the divergence's test functions.

They come from the monomials in intermediate coordinates, in their order, by Gram-Schmidt under the
mean over the cell. So the first is 1, and the others have a mean of zero. `c/orthonormal.h` is the
C twin.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Frames, cross
from basix_quad_elements.shapes.functionals import gauss_rule
from basix_quad_elements.shapes.geometry import CurvedFrames, Geometry
from basix_quad_elements.shapes.polynomials import exponents, monomial_values, num_monomials


@cache
def _bilinear(count: int) -> NDArray[np.float64]:
    """At Gauss points of the square: its four bilinear functions, and their two derivatives."""
    t = gauss_rule(count).points
    values, slopes = np.column_stack([1 - t, t]), np.tile([-1.0, 1.0], (count, 1))
    return np.array([np.kron(values, values), np.kron(values, slopes), np.kron(slopes, values)])


def cell_rule(frames: Frames, count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points in the intermediate cells, and weights that give means of degree 2 count − 2."""
    # A triangle is a quadrilateral whose last two vertices coincide.
    corners = frames.corners[:, [0, 1, 2, -1]]
    points, along_x, along_y = _bilinear(count)[:, None] @ corners
    gauss = gauss_rule(count).weights[0]
    weights = np.kron(gauss, gauss) * cross(along_x, along_y)
    return points, weights / weights.sum(axis=1, keepdims=True)


def orthonormal_basis(cells: Frames | Geometry, degree: int) -> NDArray[np.float64]:
    """The polynomials' coefficients, (cells, monomials, polynomials)."""
    if isinstance(cells, Geometry):
        basis = np.empty((len(cells), num_monomials(degree), num_monomials(degree)))
        for chosen, frames in cells.frames_by_kind():
            basis[chosen] = orthonormal_basis(frames, degree)
        return basis
    if degree == 0:
        return np.ones((len(cells.shape), 1, 1))
    gram = _curved_gram(cells, degree) if isinstance(cells, CurvedFrames) else _gram(cells, degree)
    return np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)


def _gram(frames: Frames, degree: int) -> NDArray[np.float64]:
    points, weights = cell_rule(frames, degree + 1)
    monomials = monomial_values(degree, points)
    return monomials.transpose(0, 2, 1) @ (weights[..., None] * monomials)


def _curved_gram(frames: CurvedFrames, degree: int) -> NDArray[np.float64]:
    """From the boundary alone: a monomial m of degree n is the divergence of m x / (n + 2)."""
    rule = gauss_rule((degree + 1) * frames.geometry.element.degree)
    points, tangents = frames.edges(rule.points)
    weights = cross(points, tangents) * np.outer(frames.cell.edge_sense, rule.weights[0])
    monomials, totals = monomial_values(degree, points), np.sum(exponents(degree), axis=1)
    gram = (monomials.swapaxes(2, 3) @ (weights[..., None] * monomials)).sum(axis=1)
    gram /= totals[:, None] + totals + 2
    return gram / gram[:, :1, :1]


def combination(frames: Frames, degree: int, amounts: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """Turn amounts of these polynomials into coefficients; both are (rows, cells, functions)."""
    return (orthonormal_basis(frames, degree) @ amounts.transpose(1, 0, 2)).transpose(1, 0, 2)
