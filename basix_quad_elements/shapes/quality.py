"""Which cells the elements cannot use, and which spoil their answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import Cell, Frames, cross, signed_areas
from basix_quad_elements.shapes.geometry import CoordinateElement, Geometry, as_geometry

#: A corner whose sine is below this is flat to round-off.
_FLAT_SINE = 1e-10
#: Two edges on one smooth curve meet at 180°, give or take the error of their interpolation. So at
#: a vertex the Jacobian determinant may fall below zero by this share of its mean.
_VERTEX_SLACK = 0.01
#: The largest bend of a usable cell. For this and `limits`, see docs/background/curved-cells.md.
MAX_BEND = 1.0


class Limits(NamedTuple):
    """The widest angle in degrees, the longest edge over the height, and a sound cell's bend."""

    angle: float
    aspect: float
    bend: float


def limits(cell: Cell, degree: int) -> Limits:
    """Beyond these a band of cells spoils a plate: see docs/reference/mesh-quality.md."""
    bend = 0.15 if degree == 2 else 0.5
    if cell.num_vertices == 3:
        return Limits(175, 300, bend)
    return Limits(178 if degree < 5 else 175, 3000 if degree < 4 else 300, bend)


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


def require_convex(
    cell: Cell, nodes: Geometry | NDArray[np.floating], labels: NDArray[np.integer]
) -> None:
    """Raise if one of some cells is unusable."""
    if flaw := worst_flaw(cell, nodes, labels):
        raise ValueError(flaw.message)


def worst_flaw(
    cell: Cell,
    nodes: Geometry | NDArray[np.floating],
    labels: NDArray[np.integer],
    sound: Limits | None = None,
) -> Flaw | None:
    """Find the worst of some cells, (cells, nodes, 2), and name it by its label.

    With no limits, only unusable cells count.
    """
    geometry = as_geometry(cell, nodes)
    vertices = geometry.vertices

    def flaw(fatal: bool, severity: NDArray[np.floating], what: str) -> Flaw:
        worst, centres = np.argmax(severity), vertices[severity > 0].mean(axis=1)
        x, y = vertices[worst].mean(axis=0)
        message = f"cell {labels[worst]} at ({x:.8g}, {y:.8g}) {what}"
        box = [centres.min(axis=0).tolist(), centres.max(axis=0).tolist()]
        return Flaw(fatal, float(severity[worst]), message, box, len(centres))

    if not np.isfinite(geometry.nodes).all():
        broken = np.where(np.isfinite(geometry.nodes).all(axis=(1, 2)), 0.0, np.inf)
        return flaw(True, broken, "has non-finite coordinates; repair the mesh's points")

    ring = vertices[:, cell.cycle]
    ahead = np.roll(ring, -1, axis=1) - ring
    behind = np.roll(ahead, 1, axis=1)
    squares = np.einsum("cvk,cvk->cv", ahead, ahead)
    area = signed_areas(cell, vertices)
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

    bend = bends(geometry)
    if (depth := fold_depths(geometry, area)).any():
        what = "is folded by its curved edges or inner nodes (its Jacobian changes sign)"
        return flaw(True, depth, f"{what}; refine along the curve, or make the cell thicker")
    if (bend > MAX_BEND).any():
        what = _bent(bend.max(), MAX_BEND)
        return flaw(True, bend * (bend > MAX_BEND), f"{what}; refine along the curve")
    if sound is None:
        return None

    aspect = squares.max(axis=1) / abs(area) / (2 if cell.num_vertices == 3 else 1)
    flatness, thinness = (180 - sound.angle) / (180 - widest), aspect / sound.aspect
    excess = np.max([flatness, thinness, bend / sound.bend], axis=0) - 1
    if not (excess > 0).any():
        return None
    worst = np.argmax(excess)
    if bend[worst] > sound.bend:
        return flaw(False, excess, _bent(bend[worst], sound.bend))
    if flatness[worst] > 1:
        return flaw(False, excess, f"has a nearly flat corner (angle {widest[worst]:.3f}°)")
    return flaw(False, excess, f"is very thin (aspect ratio {aspect[worst]:.3g})")


def bends(geometry: Geometry) -> NDArray[np.float64]:
    """How far each cell's edges leave their chords, over the cell's width in that direction."""
    found, curved = np.zeros(len(geometry)), geometry[geometry.curved]
    if len(curved):
        cell, t = geometry.cell, np.linspace(0, 1, 17)
        regular = np.array(cell.regular)
        to_regular = regular @ Frames(cell, curved.vertices).inverse
        bulges = geometry.element.edge_basis(t)[0] @ curved.bulges
        distances = np.linalg.norm(bulges @ to_regular.swapaxes(1, 2)[:, None], axis=3)
        width = np.ptp(np.array(cell.intermediate)[:, :2] @ regular[1])
        found[geometry.curved] = distances.max(axis=(1, 2)) / width
    return found


def _bent(bend: float, limit: float) -> str:
    return f"bends too far (an edge leaves its chord by {bend:.3g} of its width, limit {limit:g})"


def fold_depths(geometry: Geometry, areas: NDArray[np.floating]) -> NDArray[np.float64]:
    """Zero where a cell's Jacobian determinant has the sign of its vertices' area on a lattice."""
    depths, element = np.zeros(len(geometry)), geometry.element
    if element.degree == 1:
        return depths
    # A cell whose nodes are all where its vertices would put them is convex, and cannot fold.
    linear = CoordinateElement(geometry.cell).tabulate(element.points)[0]
    relative = geometry.nodes - geometry.vertices[:, :1]
    shifts = abs(relative - linear @ relative[:, : linear.shape[1]]).max(axis=(1, 2), initial=0)
    suspects = np.flatnonzero(shifts > geometry.round_off)

    points = element.lattice(4 * element.degree)
    reference_area = signed_areas(geometry.cell, element.points[None])
    at_vertex = np.isclose(points, points.round()).all(axis=1)
    for batch in np.array_split(suspects, len(suspects) // 1024 + 1):
        columns = np.moveaxis(geometry[batch].jacobians(points), -1, 0)
        shares = cross(*columns) * reference_area / areas[batch, None]
        lowest = (shares + _VERTEX_SLACK * at_vertex).min(axis=1)
        depths[batch] = (lowest <= 0) * (1 - lowest)
    return depths
