"""The piece of curve that an edge stands for: a circular arc, with a cubic for unequal ends.

Points are complex numbers here. A piece is known by its middle, in the frame in which the edge runs
from 0 to 1, and by its two *bends*: the angles from the edge to the curve's tangents at its ends.
Both halves of a split edge inherit them, so that the curve is the same wherever and in whatever
order it is refined. A circle is reproduced exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.mesh.lines import STRAIGHT


class Curves(NamedTuple):
    """Pieces of curve, one for each of some edges.

    Attributes:
        numbers: The positions of the edge's two ends in the mesh's input.
        ends: Those ends.
        middles: The middle of the curve, in the edge's frame.
        bends: The angles from the edge to the curve at both ends.
    """

    numbers: NDArray[np.int64]
    ends: NDArray[np.complex128]
    middles: NDArray[np.complex128]
    bends: NDArray[np.float64]


def from_bends(numbers: NDArray[Any], ends: NDArray[Any], bends: NDArray[np.float64]) -> Curves:
    """Put each middle where the circular arc with the mean of the two bends has it."""
    return Curves(numbers, ends, 0.5 + 0.5j * np.tan((bends[:, 0] - bends[:, 1]) / 4), bends)


def through_nodes(edges: Curves, nodes: NDArray[np.complex128], least: float = STRAIGHT) -> Curves:
    """The circular arcs through the ends of edges and a node each, if they bend by some angle."""
    start, end = edges.ends.T
    with np.errstate(invalid="ignore"):
        middles = (nodes - start) / (end - start)
    turns = np.angle(middles) - np.angle(1 - middles)
    straight = abs(turns) < least
    bends = np.where(straight, 0, turns)[:, None] * [1, -1]
    return edges._replace(middles=np.where(straight, 0.5, middles), bends=bends)


def halves(curves: Curves, numbers: NDArray[np.int64], offsets: NDArray[Any]) -> list[Curves]:
    """Split pieces at their new vertices. The tangent there is the arc's, turned as a cubic's."""
    (start, end), (first, last) = curves.ends.T, curves.bends.T
    middle, along = (start + end) / 2 + offsets, 0.5 + offsets / (end - start)
    out, back = np.angle(along), np.angle(1 - along)
    tangent = out + back - (first + last) / 4
    pairs: list[Any] = [
        ((curves.numbers[:, 0], numbers), (start, middle), (first - out, tangent - out)),
        ((numbers, curves.numbers[:, 1]), (middle, end), (tangent - back, last - back)),
    ]
    return [from_bends(*map(np.column_stack, half)) for half in pairs]


def on_chords(ends: NDArray[np.complex128], degree: int) -> NDArray[np.complex128]:
    """The equispaced inner nodes of straight edges, (edges, degree − 1)."""
    return ends[:, :1] + np.arange(1, degree) / degree * np.diff(ends)


def arc_bulges(curves: Curves, degree: int) -> NDArray[np.complex128]:
    """From those nodes to the curves: to their middles, or to equal steps along them."""
    if degree == 2:
        return (curves.middles[:, None] - 0.5) * np.diff(curves.ends)
    t, (first, last) = np.arange(1, degree) / degree, curves.bends.T[..., None]
    turn, skew = (first - last) / 2, (first + last) / 2
    with np.errstate(invalid="ignore"):
        arcs = t * np.sinc(turn * t / np.pi) / np.sinc(turn / np.pi) * np.exp(1j * turn * (1 - t))
    return (arcs - t + 1j * skew * t * (1 - t) * (1 - 2 * t)) * np.diff(curves.ends)
