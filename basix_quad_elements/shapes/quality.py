"""Which cells the elements cannot use, and which cost them accuracy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Cell, cross, signed_areas

#: A corner whose sine is below this is flat to round-off.
_FLAT_SINE = 1e-10
#: Beyond these, accuracy starts to go: see docs/meshes.md.
_WIDEST_ANGLE = 178.0
_THINNEST = 1e4


class Flaw(NamedTuple):
    """The worst cell of a set. Flaws compare by how bad they are."""

    fatal: bool
    severity: float
    message: str


def require_convex(cell: Cell, vertices: NDArray[np.floating], labels: NDArray[np.integer]) -> None:
    """Raise if one of some cells is unusable."""
    flaw = worst_flaw(cell, vertices, labels)
    if flaw and flaw.fatal:
        raise ValueError(flaw.message)


def worst_flaw(
    cell: Cell, vertices: NDArray[np.floating], labels: NDArray[np.integer]
) -> Flaw | None:
    """Find the worst of some cells, (cells, vertices, 2), and name it by its label."""
    if len(vertices) == 0:
        return None

    def flaw(fatal: bool, severity: NDArray[np.floating], what: str) -> Flaw:
        worst = int(np.argmax(severity))
        x, y = vertices[worst].mean(axis=0)
        what = what.format(severity[worst])
        return Flaw(
            fatal, float(severity[worst]), f"cell {labels[worst]} at ({x:.8g}, {y:.8g}) {what}"
        )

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

    flat = turns <= _FLAT_SINE * np.sqrt(squares * np.roll(squares, 1, axis=1))
    if flat.any():
        severity = np.where(flat.any(axis=1), widest, -1.0)
        worst = np.argmax(severity)
        if (turns[worst] < 0).sum() > 1:
            cause = "its edges cross"
        elif abs(area[worst]) <= _FLAT_SINE * squares[worst].max():
            cause = "it has zero area"
        elif squares[worst].min() == 0:
            cause = "two of its vertices coincide"
        else:
            cause = "angle {:.1f}°"
        return flaw(
            True,
            severity,
            f"is not convex ({cause}); these elements need convex cells: remesh there",
        )

    advice = "; the solution may lose accuracy: remesh there"
    if widest.max() > _WIDEST_ANGLE:
        found = flaw(False, widest, "has a nearly flat corner (angle {:.3f}°)" + advice)
        return found._replace(severity=(180 - _WIDEST_ANGLE) / (180 - found.severity))
    aspect = squares.max(axis=1) / abs(area)
    if aspect.max() > _THINNEST:
        found = flaw(False, aspect, "is very thin (aspect ratio {:.3g})" + advice)
        return found._replace(severity=found.severity / _THINNEST)
    return None
