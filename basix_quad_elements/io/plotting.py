"""Pictures, with Matplotlib."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from basix_quad_elements.io.files import replacing
from basix_quad_elements.io.surface import Surface, mesh_of_fields, sample_surface
from basix_quad_elements.parallel import shared_errors

_MOST_OUTLINES = 3000
_ARROWS_ACROSS = 28


def plot(
    field: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    ax: Any = None,
    subdivisions: int | None = None,
) -> Any:
    """Draw a scalar field, or a vector field's magnitude with arrows. Collective.

    Args:
        field: A function or a UFL expression. Of a complex one, the real part is drawn.
        path: Where to save the picture, in any format that Matplotlib writes.
        title: Plain text, by default the function's name.
        ax: Matplotlib axes to draw into, by default those of a new figure.
        subdivisions: Into how many pieces to cut each edge, by default two to four.

    Returns:
        The figure on rank 0, and None on the others.
    """
    comm = mesh_of_fields([field]).comm
    if find_spec("matplotlib") is None:
        raise ImportError('bqe.plot needs Matplotlib: pip install "basix-quad-elements[plot]"')
    if field.ufl_shape not in [(), (2,)]:
        raise ValueError(
            f"cannot plot a field of shape {field.ufl_shape}; plot one component at a time"
        )
    if title is None:
        title = field.name if isinstance(field, fem.Function) and field.name != "f" else ""
    surface, figure = sample_surface([field], subdivisions), None
    with shared_errors(comm):
        if surface:
            figure = _draw(surface, ax, title)
        if figure and path is not None:
            with replacing(Path(path)) as draft:
                figure.savefig(
                    draft, format=draft.suffix[1:] or "png", dpi=150, bbox_inches="tight"
                )
    return figure


def _draw(surface: Surface, ax: Any, title: str) -> Any:
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7, 5)).subplots() if ax is None else ax
    values = surface.values[0].real
    colours = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    fans = [
        rows[:, [0, i, i + 1]]
        for corners, rows in surface.cells.items()
        for i in range(1, corners - 1)
    ]
    image = ax.tripcolor(
        *surface.points.T, np.vstack(fans), colours, shading="gouraud", rasterized=True
    )
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    if sum(map(len, surface.outlines)) <= _MOST_OUTLINES:
        for outlines in surface.outlines:
            ax.add_collection(
                PolyCollection(
                    list(outlines), facecolors="none", edgecolors="k", linewidths=0.2, alpha=0.4
                )
            )
    if values.ndim == 2 and values.any():
        _draw_arrows(ax, surface.points, values)
    ax.set_aspect("equal")
    ax.margins(0)
    ax.set_title(title, parse_math=False)
    return ax.figure


def _draw_arrows(ax: Any, points: Any, vectors: Any) -> None:
    """Put an arrow at the sample nearest to each node of a regular grid."""
    step = np.ptp(points, axis=0).max() / _ARROWS_ACROSS
    axes = [
        np.arange(low + min(step, high - low) / 2, high, step)
        for low, high in zip(points.min(0), points.max(0), strict=True)
    ]
    distances, nearest = KDTree(points).query(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
    chosen = np.unique(nearest[distances < step / 2])
    scale = np.linalg.norm(vectors, axis=1).max() / (1.4 * step)
    ax.quiver(
        *points[chosen].T,
        *vectors[chosen].T,
        color="w",
        angles="xy",
        scale_units="xy",
        scale=scale,
        width=0.003,
    )
