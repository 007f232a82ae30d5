"""Which cells the elements cannot use, and which spoil their answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Cell, cross, signed_areas

#: A corner whose sine is below this is flat to round-off.
_FLAT_SINE = 1e-10


class Limits(NamedTuple):
    """The widest angle in degrees, and the longest edge over the height, of a sound cell."""

    angle: float
    aspect: float


def limits(cell: Cell, degree: int) -> Limits:
    """Beyond these a band of cells spoils a plate: see docs/reference/mesh-quality.md."""
    if cell.num_vertices == 3:
        return Limits(175, 300)
    return Limits(178 if degree < 5 else 175, 3000 if degree < 4 else 300)


class Flaw(NamedTuple):
    """The worst of some bad cells. Flaws compare by how bad they are.

    Attributes:
        fatal: Whether the cells are unusable, or only poor.
        severity: How bad the worst is.
        message: Names it, and its fault.
        box: The lowest and the highest corner of a box round the centres of all the bad cells.
        num_cells: How many they are.
    """

    fatal: bool
    severity: float
    message: str
    box: list[list[float]]
    num_cells: int


def require_convex(cell: Cell, vertices: NDArray[np.floating], labels: NDArray[np.integer]) -> None:
    """Raise if one of some cells is unusable."""
    if flaw := worst_flaw(cell, vertices, labels):
        raise ValueError(flaw.message)


def worst_flaw(
    cell: Cell,
    vertices: NDArray[np.floating],
    labels: NDArray[np.integer],
    sound: Limits | None = None,
) -> Flaw | None:
    """Find the worst of some cells, (cells, vertices, 2), and name it by its label.

    With no limits, only unusable cells count.
    """

    def flaw(fatal: bool, severity: NDArray[np.floating], what: str) -> Flaw:
        worst, centres = np.argmax(severity), vertices[severity > 0].mean(axis=1)
        x, y = vertices[worst].mean(axis=0)
        message = f"cell {labels[worst]} at ({x:.8g}, {y:.8g}) {what}"
        box = [centres.min(axis=0).tolist(), centres.max(axis=0).tolist()]
        return Flaw(fatal, float(severity[worst]), message, box, len(centres))

    if not np.isfinite(vertices).all():
        broken = np.where(np.isfinite(vertices).all(axis=(1, 2)), 0.0, np.inf)
        return flaw(True, broken, "has non-finite coordinates; repair the mesh's points")

    ring = vertices[:, cell.cycle].astype(np.float64)
    ahead = np.roll(ring, -1, axis=1) - ring
    behind = np.roll(ahead, 1, axis=1)
    squares = np.einsum("cvk,cvk->cv", ahead, ahead)
    area = signed_areas(cell, vertices.astype(np.float64))
    turns = cross(behind, ahead) * np.where(area < 0, -1, 1)[:, None]
    angles = 180 - np.degrees(np.arctan2(turns, np.einsum("cvk,cvk->cv", behind, ahead)))
    widest = angles.max(axis=1)

    flat = (turns <= _FLAT_SINE * np.sqrt(squares * np.roll(squares, 1, axis=1))).any(axis=1)
    if flat.any():
        severity = flat * (1 + widest)
        worst = np.argmax(severity)
        if (turns[worst] < 0).sum() > 1:
            cause = "its edges cross"
        elif abs(area[worst]) <= _FLAT_SINE * squares[worst].max():
            cause = "it has zero area"
        elif squares[worst].min() == 0:
            cause = "two of its vertices coincide"
        else:
            cause = f"angle {widest[worst]:.1f}°"
        advice = "these elements need convex cells: remesh there"
        return flaw(True, severity, f"is not convex ({cause}); {advice}")
    if sound is None:
        return None

    aspect = squares.max(axis=1) / abs(area) / (2 if cell.num_vertices == 3 else 1)
    flatness, thinness = (180 - sound.angle) / (180 - widest), aspect / sound.aspect
    excess = np.maximum(flatness, thinness) - 1
    if not (excess > 0).any():
        return None
    worst = np.argmax(excess)
    if flatness[worst] > 1:
        return flaw(False, excess, f"has a nearly flat corner (angle {widest[worst]:.3f}°)")
    return flaw(False, excess, f"is very thin (aspect ratio {aspect[worst]:.3g})")
