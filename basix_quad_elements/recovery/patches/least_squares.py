"""The weighted least-squares fit of a polynomial on a patch, for many patches at once.

Every recovery is this fit. They differ in their data: `projection` takes the raw field at
quadrature points, `polynomial_preserving` the DoFs at vertices, and `adaptive` means round them.
"""

from math import comb

import numpy as np
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.shapes.polynomials import exponents, num_monomials

#: The penalty on terms that a patch may not fix. It balances its own bias against round-off.
TINY = np.finfo(float).eps ** 0.5


def whitening(
    xx: NDArray[np.float64], xy: NDArray[np.float64], yy: NDArray[np.float64]
) -> NDArray[np.float64]:
    """From patches' second moments, lower triangular maps that make those the identity.

    Fitting in those coordinates makes the result independent of units, and of stretching.
    """
    shear = xy / xx
    first, second = xx**-0.5, (yy - shear * xy) ** -0.5
    return np.column_stack([first, 0 * first, -shear * second, second]).reshape(-1, 2, 2)


def powers(degree: int, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each xⁱyʲ at points, (2, ..., points), as a table (..., powers, points)."""
    x, y = points
    values = np.empty((num_monomials(degree), *x.shape))
    values[0] = 1
    for total in range(1, degree + 1):
        start = num_monomials(total - 1)
        np.multiply(values[start - total : start], x, out=values[start : start + total])
        np.multiply(values[start - 1], y, out=values[start + total])
    return np.moveaxis(values, 0, -2)


def differentiation(degree: int) -> NDArray[np.float64]:
    """The matrices that take the powers to their derivatives in x and y: (2, powers, powers)."""
    pairs = np.array(exponents(degree))
    is_lowered = (pairs[:, None] - pairs == np.eye(2)[:, None, None]).all(axis=-1)
    return is_lowered * pairs.T[..., None].astype(np.float64)


def normal_equations(
    table: NDArray[np.float64], weights: NDArray[np.float64], data: NDArray[np.inexact]
) -> NDArray[np.inexact]:
    """Each fit's matrix, and under it the right-hand sides: (..., powers + components, powers).

    Args:
        table: The powers at the points, (..., powers, points).
        weights: The points' weights, (..., points).
        data: The values to fit, (..., components, points).
    """
    weighted, size = (table * weights[..., None, :]).swapaxes(-1, -2), table.shape[-2]
    systems = np.empty((*table.shape[:-2], size + data.shape[-2], size), dtype=data.dtype)
    np.matmul(table, weighted, out=systems[..., :size, :])
    np.matmul(data, weighted, out=systems[..., size:, :])
    return systems


def penalties(by_degree: list[float]) -> NDArray[np.float64]:
    """Tikhonov weights for the powers. With the binomials they do not depend on the axes."""
    return np.array([by_degree[i + j] / comb(i + j, j) for i, j in exponents(len(by_degree) - 1)])


def solve(systems: NDArray[np.inexact], penalty: ArrayLike = 0.0) -> NDArray[np.inexact]:
    """The coefficients, (patches, components, powers), with penalties on their squares.

    This is Gauss's elimination on the upper triangles of all patches together. LAPACK, which takes
    one small system at a time, is several times slower. `systems` may be overwritten.
    """
    system, size = np.ascontiguousarray(systems.T), systems.shape[2]
    diagonal = np.arange(size)
    system[diagonal, diagonal] += np.reshape(penalty, (-1, 1))
    for row in range(1, size):
        factors = system[:row, row] / system[diagonal[:row], diagonal[:row]]
        system[row, row:] -= np.einsum("kp,kjp->jp", factors, system[:row, row:])
    found = system[:, size:]
    for row in reversed(range(size)):
        found[row] -= np.einsum("kp,kjp->jp", system[row, row + 1 : size], found[row + 1 :])
        found[row] /= system[row, row]
    return found.T.copy()
