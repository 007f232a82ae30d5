"""Pictures, with Matplotlib."""

import os
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree
from ufl.core.expr import Expr

from basix_quad_elements.io.atomic_write import replacing
from basix_quad_elements.io.fields import mesh_of_fields
from basix_quad_elements.io.plotting.colours import (
    ColourScale,
    Limits,
    checked_limits,
    colour_scale,
)
from basix_quad_elements.io.subsampling import Surface, sample_surface
from basix_quad_elements.mesh.checks import check_geometry
from basix_quad_elements.mesh.parts import boundary_edges, edge_vertices, parts, vertex_coordinates
from basix_quad_elements.notices import require_library
from basix_quad_elements.parallel import shared_errors
from basix_quad_elements.rows import joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

# The numbers below are choices of appearance, and change no value that is shown.
#: More cells than this would hide a field with their outlines, and swell a vector graphic.
_MOST_OUTLINES = 3000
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


class _Outlines(NamedTuple):
    """The corners of the cells of each type, in cyclic order, and the ends of boundary edges."""

    cells: list[NDArray[np.float64]]
    boundary: NDArray[np.float64]


def plot(
    field: Expr | Mesh | MeshData,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    ax: "Axes | None" = None,
    subdivisions: int | None = None,
    cmap: "Colormap | str | None" = None,
    limits: Limits | None = None,
    aspect: float | str | None = None,
) -> "Figure | None":
    """Draw a scalar field, a vector field's magnitude with arrows, or a mesh. Collective.

    Args:
        field: A function or a UFL expression; of a complex one, the real part is drawn. Or a mesh,
            or the result of `read_mesh`, to draw the cells alone.
        path: Where to save the picture, in any format that Matplotlib writes.
        title: Plain text, by default the function's name.
        ax: Matplotlib axes to draw into, by default those of a new figure.
        subdivisions: Into how many pieces to cut each edge. The default, from 2 to 16, rises with
            the field's degree and falls with the number of cells.
        cmap: A Matplotlib colour map or its name. The default runs from blue to red if the limits
            are centred on zero, and is else Matplotlib's.
        limits: The values at the two ends of the colour map; either may be None. By default they
            span the field, and are centred on zero if it has both signs.
        aspect: ``"equal"`` for true shapes, ``"auto"`` to fill the axes, or by how much to stretch
            y against x. By default only a long thin domain is stretched, and its axis says so.

    Returns:
        The figure on rank 0, and None on the others.

    Raises:
        ValueError: The field is neither a scalar nor a plane vector, or an option is out of range.
        TypeError: `field` is neither a UFL expression nor a mesh.
        ImportError: Matplotlib is not installed.
        OSError: The file cannot be written. An earlier one is then left as it was.

    Example:
        >>> figure = bqe.plot(w, "deflection.png", title="Deflection")
        >>> figure.axes[0].get_title()
        'Deflection'
    """
    field = field.mesh if isinstance(field, MeshData) else field
    is_mesh = isinstance(field, Mesh)
    mesh = field if is_mesh else mesh_of_fields([field])
    require_library("matplotlib", "plot", "bqe.plot needs Matplotlib")
    if not is_mesh and field.ufl_shape not in [(), (2,)]:
        raise ValueError(
            f"cannot plot a field of shape {field.ufl_shape}; plot one component at a time"
        )
    check_geometry(mesh.ufl_domain())
    _check_aspect(aspect)
    limits = checked_limits(limits)
    if title is None:
        title = field.name if isinstance(field, fem.Function) and field.name != "f" else ""

    surface = None if is_mesh else sample_surface([field], subdivisions)
    outlines, figure = _gather_outlines(mesh, always=is_mesh), None
    with shared_errors(mesh.comm):
        if outlines:
            scale = colour_scale(_shown(surface), cmap, limits) if surface else None
            ax, extent = _framed(ax, np.ptp(outlines.boundary, axis=(0, 1)), aspect)
            if surface and scale:
                _draw_field(ax, surface, scale, extent)
            _draw_outlines(ax, outlines, filled=is_mesh)
            ax.margins(0)
            ax.set_title(title, parse_math=False)
            figure = ax.figure.figure  # the whole one, if the axes are in a subfigure
        if figure and path is not None:
            with replacing(Path(path)) as draft:
                figure.savefig(
                    draft, format=draft.suffix[1:] or "png", dpi=150, bbox_inches="tight"
                )
    return figure


def _check_aspect(aspect: object) -> None:
    is_factor = isinstance(aspect, Real) and 0 < float(aspect) < np.inf
    if not (is_factor or aspect is None or str(aspect) in ("equal", "auto")):
        raise ValueError(f'aspect must be "equal", "auto" or a positive number, got {aspect!r}')


def _gather_outlines(mesh: Mesh, always: bool) -> _Outlines | None:
    """Bring the boundary to rank 0, and the cells if they are few or wanted anyway. Collective."""
    count = mesh.comm.allreduce(sum(part.num_owned for part in parts(mesh)))
    shown = parts(mesh) if always or count <= _MOST_OUTLINES else []
    cells = [part.coordinates(slice(part.num_owned))[:, part.cell.cycle] for part in shown]
    edges = boundary_edges(mesh)
    shares = mesh.comm.gather((*cells, vertex_coordinates(mesh)[edge_vertices(mesh)[edges]]))
    if shares is None:
        return None
    *cells, boundary = joined(shares)
    return _Outlines(cells, boundary)


def _shown(surface: Surface) -> NDArray[np.floating]:
    """The number that the colour of each point stands for."""
    values = surface.values[0].real
    return values if values.ndim == 1 else np.hypot(*values.T)


def _framed(ax: Any, size: NDArray[np.float64], aspect: Any) -> tuple[Any, NDArray[np.float64]]:
    """Axes for a domain of some width and height, and the proportions that it has in them."""
    from matplotlib.figure import Figure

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
    return ax, ax.bbox.size if stretch == "auto" else extent


def _default_stretch(width: float, height: float) -> float:
    """1, or for a thin domain a factor with one significant digit."""
    slenderness = max(width / height, height / width)
    if slenderness <= _THIN:
        return 1.0
    factor = float(f"{slenderness / _STRETCHED:.0e}")
    return factor if width > height else 1 / factor


def _draw_field(ax: Any, surface: Surface, scale: ColourScale, extent: NDArray[np.float64]) -> None:
    fans = [
        rows[:, [0, i, i + 1]]
        for corners, rows in surface.cells.items()
        for i in range(1, corners - 1)
    ]
    colours, triangles = _shown(surface), np.vstack(fans)
    image = ax.tripcolor(
        *surface.points.T,
        triangles,
        colours,
        mask=~np.isfinite(colours)[triangles].all(axis=1),
        shading="gouraud",
        rasterized=True,
        cmap=scale.cmap,
        vmin=scale.low,
        vmax=scale.high,
    )
    _draw_colour_bar(ax, image, scale.extend, extent)
    known = np.isfinite(colours)
    if surface.values[0].ndim == 2 and colours[known].any():
        _draw_arrows(ax, surface.points[known], surface.values[0].real[known], extent)


def _draw_colour_bar(ax: Any, image: Any, extend: str, extent: NDArray[np.float64]) -> None:
    from matplotlib.transforms import offset_copy

    across_x, across_y = _BAR * extent.max() / extent
    is_below = extent[0] > _WIDE * extent[1]
    # The gap is in points, since it has to clear the ticks' labels at any size.
    gap = {"y": -30} if is_below else {"x": 10}
    bar = ax.inset_axes(
        (0.15, -0.7 * across_y, 0.7, 0.7 * across_y) if is_below else (1, 0, across_x, 1),
        transform=offset_copy(ax.transAxes, ax.get_figure(), units="points", **gap),
    )
    orientation = "horizontal" if is_below else "vertical"
    ax.figure.colorbar(image, cax=bar, orientation=orientation, extend=extend)


def _draw_arrows(
    ax: Any, points: np.ndarray, vectors: np.ndarray, extent: NDArray[np.float64]
) -> None:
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


def _draw_outlines(ax: Any, outlines: _Outlines, filled: bool) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    count = sum(map(len, outlines.cells))
    for corners in outlines.cells:
        cells = PolyCollection(
            corners,  # type: ignore[arg-type]
            facecolors=_FILLS[corners.shape[1]] if filled else "none",
            edgecolors="0.15" if filled else (0, 0, 0, 0.4),
            linewidths=np.clip(20 / np.sqrt(count), 0.1, 0.5) if filled else 0.2,
            rasterized=count > _MOST_OUTLINES,
        )
        ax.add_collection(cells)
    # White is a colour of the field too, and a hole must not pass for it.
    ax.add_collection(LineCollection(list(outlines.boundary), colors="k", linewidths=0.6))
    ax.autoscale_view()
