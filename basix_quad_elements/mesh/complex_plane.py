"""Plane points as complex numbers, which turn, scale and sort with no more ado."""

import numpy as np
from numpy.typing import NDArray


def as_complex(x: NDArray[np.floating]) -> NDArray[np.complex128]:
    """Plane points as complex numbers."""
    return x[..., 0] + 1j * x[..., 1]


def as_rows(points: NDArray[np.complex128]) -> NDArray[np.float64]:
    """The inverse of `as_complex`."""
    return np.stack([points.real, points.imag], axis=-1)


def position(point: complex) -> str:
    """A point as messages give it, with no sign on a zero."""
    return f"({point.real + 0:.8g}, {point.imag + 0:.8g})"
