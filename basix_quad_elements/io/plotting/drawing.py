"""Draw sampled fields and cells, on one rank. The numbers here are choices of appearance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from matplotlib.tri import Triangulation
from numpy.typing import NDArray
from scipy.spatial import KDTree

from basix_quad_elements.io.plotting.colours import (
    ColourScale,
)
from basix_quad_elements.io.subsampling import Surface

#: More cells than this would hide a field with their outlines, and swell a vector graphic.
MOST_OUTLINES = 3000
#: The least numbers of arrows along the longer and the shorter side of a picture.
_ARROWS_ALONG, _ARROWS_ACROSS = 22, 6
#: A domain that is more than `_THIN` times as long as wide is stretched to about `_STRETCHED`.
_THIN, _STRETCHED = 10, 5
#: A picture that is more than this many times as wide as high has its colour bar below it.
_WIDE = 2.5
#: The thickness of the colour bar, as a share of the picture's longer side.
_BAR = 0.03
#: The fill of a mesh's triangles and quadrilaterals.
_FILLS = {3: "#fbe3c4", 4: "#e3edf7"}


def colour_values(surface: Surface) -> NDArray[np.floating]:
    """The number that the colour of each point stands for."""
    values = surface.values[0].real
    return values if values.ndim == 1 else np.hypot(*values.T)


def framed(ax: Axes | None, size: np.ndarray, aspect: Any) -> tuple[Axes, np.ndarray]:
    """Axes for a domain of some width and height, and the proportions that it has in them."""
    stretch = _default_stretch(*size) if aspect is None else aspect
    extent = size * [1, 1 if isinstance(stretch, str) else stretch]
    if ax is None:
        wide, tall = extent > _WIDE * extent[::-1]
        ax = Figure(figsize=(10, 4.5) if wide else (5, 8) if tall else (7, 5)).subplots()
    ax.set_aspect(stretch)
    if aspect is None and stretch > 1:
        ax.set_ylabel(f"y, stretched {stretch:g}×")
    elif aspect is None and stretch < 1:
        ax.set_xlabel(f"x, stretched {1 / stretch:g}×")
    return ax, np.array(ax.bbox.size) if stretch == "auto" else extent


def _default_stretch(width: float, height: float) -> float:
    """1, or for a thin domain a factor with one significant digit."""
    slenderness = max(width / height, height / width)
    if slenderness <= _THIN:
        return 1.0
    factor = float(f"{slenderness / _STRETCHED:.0e}")
    return factor if width > height else 1 / factor


def draw_field(ax: Axes, surface: Surface, scale: ColourScale, extent: np.ndarray) -> None:
    """Colour the surface, with a bar, and with arrows for a vector."""
    fans = [
        rows[:, [0, i, i + 1]]
        for corners, rows in surface.cells.items()
        for i in range(1, corners - 1)
    ]
    colours, triangles = colour_values(surface), np.vstack(fans)
    known = np.isfinite(colours)
    x, y = surface.points.T
    image = ax.tripcolor(
        Triangulation(x, y, triangles, mask=~known[triangles].all(axis=1)),
        colours,
        shading="gouraud",
        rasterized=True,
        cmap=scale.cmap,
        vmin=scale.low,
        vmax=scale.high,
    )
    _draw_colour_bar(ax, image, scale.extend, extent)
    if surface.values[0].ndim == 2 and colours[known].any():
        _draw_arrows(ax, surface.points[known], surface.values[0].real[known], extent)


def _draw_colour_bar(ax: Axes, image: ScalarMappable, extend: str, extent: np.ndarray) -> None:
    across_x, across_y = _BAR * extent.max() / extent
    is_below = extent[0] > _WIDE * extent[1]
    # The gap is in points, since it has to clear the ticks' labels at any size.
    gap = {"y": -30} if is_below else {"x": 10}
    bar = ax.inset_axes(
        (0.15, -0.7 * across_y, 0.7, 0.7 * across_y) if is_below else (1, 0, across_x, 1),
        transform=offset_copy(ax.transAxes, ax.figure.figure, units="points", **gap),
    )
    orientation = "horizontal" if is_below else "vertical"
    ax.figure.colorbar(image, cax=bar, orientation=orientation, extend=extend)


def _draw_arrows(ax: Axes, points: np.ndarray, vectors: np.ndarray, extent: np.ndarray) -> None:
    """Put an arrow at the sample nearest to each node of a grid that is regular in the picture."""
    to_picture = extent / np.ptp(points, axis=0)
    step = min(extent.max() / _ARROWS_ALONG, extent.min() / _ARROWS_ACROSS)
    step = max(step, extent.max() / (2 * _ARROWS_ALONG))
    counts = np.maximum(np.rint(extent / step), 1)
    axes = [(np.arange(n) + 0.5) * side / n for n, side in zip(counts, extent, strict=True)]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    distances, nearest = KDTree((points - points.min(axis=0)) * to_picture).query(nodes)
    chosen = np.unique(nearest[distances < 0.6 * step])
    # Arrows are stretched with the domain, so that they stay tangent to the streamlines.
    longest = np.hypot(*(vectors * to_picture).T).max()
    ax.quiver(
        *points[chosen].T,
        *(vectors[chosen] / longest * step).T,
        color="w",
        edgecolor="0.2",
        linewidth=0.25,
        angles="xy",
        scale_units="xy",
        scale=0.9,
        units="inches",
        width=0.016,
        pivot="middle",
        zorder=3,
    )


def draw_outlines(
    ax: Axes, cells: Sequence[np.ndarray], boundary: np.ndarray, filled: bool
) -> None:
    """Draw boundary edges, and cells of each type as (cells, sides, points, 2) in cyclic order."""
    count = sum(map(len, cells))
    for rings in cells:
        polygons = PolyCollection(
            rings.reshape(len(rings), rings.shape[1] * rings.shape[2], 2),  # type: ignore[arg-type]
            facecolors=_FILLS[rings.shape[1]] if filled else "none",
            edgecolors="0.15" if filled else (0, 0, 0, 0.4),
            linewidths=np.clip(20 / np.sqrt(count), 0.1, 0.5) if filled else 0.2,
            rasterized=count > MOST_OUTLINES,
        )
        ax.add_collection(polygons)
    # White is a colour of the field too, and a hole must not pass for it.
    ax.add_collection(LineCollection(list(boundary), colors="k", linewidths=0.6))
    ax.autoscale_view()
