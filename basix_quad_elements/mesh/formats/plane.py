"""Coordinates in the plane of a flat mesh."""

import numpy as np
from numpy.typing import NDArray

#: A mesh is flat if it strays from a plane by less than both these shares of its length and of its
#: width. Files round coordinates to as few as five digits.
_FLATNESS = np.array([1e-4, 1e-2])
#: Below this share of the length, dropping z is not worth a word. It is about √ε.
_ROUND_OFF = 1e-8


def plane_axes(points: NDArray[np.floating], warnings: list[str]) -> NDArray[np.float64]:
    """The two axes, as columns, along which to measure points in space. Lengths are kept."""
    round_off = 4 * np.spacing(np.abs(points).max(axis=0))
    points = points.astype(np.float64)
    extents = np.ptp(points, axis=0)
    if extents[2] <= _ROUND_OFF * extents.max() + round_off[2]:
        return np.eye(3)[:, :2]

    centred = points - points.mean(axis=0)
    principal = np.linalg.eigh(centred.T @ centred).eigenvectors[:, ::-1]
    *size, depth = np.ptp(centred @ principal, axis=0)
    tolerance = (_FLATNESS * size).min() + round_off @ abs(principal[:, 2])
    if depth > tolerance:
        raise ValueError(
            f"the mesh is a surface in 3D (it spans {depth:.3g} across its best plane); only flat "
            "meshes are supported: export one flat plate"
        )
    # The axis that is nearest to the normal goes, and the other two are turned into the plane.
    gone = np.argmax(abs(principal[:, 2]))
    axes = np.delete(np.eye(3), gone, axis=1)
    if extents[gone] > tolerance:
        turned, scales = np.linalg.qr(np.column_stack([principal[:, 2], axes]))
        axes = (turned * np.sign(scales.diagonal()))[:, 1:]
    strays = f" (to within {depth:.1g})" if depth > _ROUND_OFF * size[0] else ""
    warnings.append(
        f"the mesh is flat{strays} but not in a plane z = constant; its new axes are "
        f"x = {_formula(axes[:, 0])} and y = {_formula(axes[:, 1])}, from the file's X, Y and Z"
    )
    return axes


def _formula(axis: NDArray[np.float64]) -> str:
    terms = [f"{c:.6g} {name}" for c, name in zip(axis.round(12), "XYZ", strict=True) if c]
    return " + ".join(term.removeprefix("1 ") for term in terms).replace("+ -", "- ")
