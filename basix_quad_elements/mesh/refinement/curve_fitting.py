"""Tell corners, straight sides and curves apart in a polygon, and estimate the curves' tangents.

Points are complex numbers. Flat arrays have an entry for each end of each edge, so that ``i ^ 1``
is the end opposite to ``i``.
"""

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.mesh.complex_plane import as_complex, as_rows
from basix_quad_elements.mesh.lines import STRAIGHT, LineNetwork, end_tangents


def fitted_bends(
    places: NDArray[np.int64], ends: NDArray[np.complex128], corner_angle: float
) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """Make the tangent at each vertex that of the circle through it and its two neighbours.

    At a corner, and next to a straight side, an edge continues the circle of its other end.

    Args:
        places: For both ends of each edge, a number that only edges which may join there share.
        ends: Those ends.
        corner_angle: The least turn that makes a corner, in degrees.

    Returns:
        The angles from each edge to those tangents, and the vertices at which two straight sides
        meet without a corner.
    """
    chords = as_rows(ends[:, 1] - ends[:, 0])
    lines = LineNetwork(places, end_tangents(chords), np.radians(corner_angle))
    inward, partner = as_complex(lines.away).ravel(), lines.continuations()
    smooth, opposite = partner >= 0, np.arange(len(inward)) ^ 1
    turns = np.angle(-inward / inward[partner])
    bends = smooth * np.angle(as_complex(lines.mean_tangents()).ravel() / inward)

    # A straight side has several edges in line, or one that its neighbours' circles touch.
    in_line = smooth & (abs(turns) < STRAIGHT)
    touched = ~smooth | (abs(turns + bends[partner ^ 1]) < STRAIGHT)
    straight = in_line | in_line[opposite] | (touched & touched[opposite])
    kinks = ends.ravel()[smooth & ~in_line & straight & straight[partner]]
    smooth &= ~straight & ~straight[partner]
    bends = np.select([smooth, smooth[opposite]], [bends, -bends[opposite]], 0.0)
    return bends.reshape(-1, 2), kinks
