"""The arithmetic of many small least-squares fits. The last axis runs over the fits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.polynomials import num_monomials


def rounding_maps(xx: Any, xy: Any, yy: Any) -> NDArray[np.float64]:
    """From patches' second moments, the maps that make them round and of unit size: (2, 2, ...).

    Fitting in those coordinates makes the result independent of units, and of stretching.
    """
    shear = xy / xx
    first, second = xx**-0.5, (yy - shear * xy) ** -0.5
    return np.array([[first, np.zeros_like(first)], [-shear * second, second]])


def rounded(
    offsets: NDArray[np.float64], present: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The maps for members' offsets, (2, members, patches), and the offsets' images."""
    x, y = offsets
    count = present.sum(axis=0)
    maps = rounding_maps(*(member_sums(a, b) / count for a, b in ((x, x), (x, y), (y, y))))
    return maps, np.array([maps[0, 0] * x, maps[1, 0] * x + maps[1, 1] * y])


def member_sums(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Sum a product over the members, which are the last axis but one."""
    return np.einsum("...mp,...mp->...p", a, b)


def powers(degree: int, points: NDArray[np.float64], factor: Any = 1.0) -> NDArray[np.float64]:
    """A factor times each xⁱyʲ at points (2, ...), along a new first axis."""
    x, y = points
    values = np.empty((num_monomials(degree), *x.shape))
    values[0] = factor
    for total in range(1, degree + 1):
        start = num_monomials(total - 1)
        np.multiply(values[start - total : start], x, out=values[start : start + total])
        np.multiply(values[start - 1], y, out=values[start + total])
    return values


def last_unknowns(system: NDArray[Any], count: int) -> NDArray[Any]:
    """The last unknowns of positive definite systems, (rows, rows + right-hand sides, fits).

    This is Gauss's elimination on the upper triangle, in place. LAPACK, which takes one small
    system at a time, is several times slower.
    """
    size = len(system)
    for row in range(1, size):
        factors = system[:row, row] / system[np.arange(row), np.arange(row)]
        system[row, row:] -= np.einsum("kp,kjp->jp", factors, system[:row, row:])
    found = system[:, size:]
    for row in range(size - 1, size - count - 1, -1):
        found[row] -= np.einsum("kp,kjp->jp", system[row, row + 1 : size], found[row + 1 :])
        found[row] /= system[row, row]
    return found[size - count :]
