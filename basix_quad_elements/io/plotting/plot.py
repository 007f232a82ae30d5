"""`plot`: check its arguments, bring the samples to rank 0, and save the picture."""

import os
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from basix_quad_elements.io.atomic_write import replacing
from basix_quad_elements.io.fields import mesh_of_fields
from basix_quad_elements.io.plotting.colours import (
    Limits,
    checked_limits,
    colour_scale,
)
from basix_quad_elements.io.subsampling import sample_surface
from basix_quad_elements.mesh.checks import check_geometry
from basix_quad_elements.mesh.parts import (
    Part,
    boundary_edges,
    coordinate_element,
    edge_geometry,
    parts,
)
from basix_quad_elements.notices import require_library
from basix_quad_elements.parallel import shared_errors
from basix_quad_elements.rows import joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

#: A curved edge is drawn through so many points, which leaves 1/64 of its bulge unseen.
_ARC_POINTS = 9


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
    from basix_quad_elements.io.plotting import drawing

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
    outlines, figure = _gather_outlines(mesh, np.inf if is_mesh else drawing.MOST_OUTLINES), None
    with shared_errors(mesh.comm):
        if outlines:
            *cells, boundary = outlines
            scale = colour_scale(drawing.colour_values(surface), cmap, limits) if surface else None
            ax, extent = drawing.framed(ax, np.ptp(boundary, axis=(0, 1)), aspect)
            if surface and scale:
                drawing.draw_field(ax, surface, scale, extent)
            drawing.draw_outlines(ax, cells, boundary, filled=is_mesh)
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


def _gather_outlines(mesh: Mesh, most: float) -> tuple[np.ndarray, ...] | None:
    """On rank 0, the cells of each type, unless too many, and then the boundary. Collective."""
    count = mesh.comm.allreduce(sum(part.num_owned for part in parts(mesh)))
    shown = parts(mesh) if count <= most else []
    is_straight = coordinate_element(mesh.ufl_domain()).degree == 1
    t = np.linspace(0, 1, 2 if is_straight else _ARC_POINTS)
    cells = [_rings(part, t[:-1]) for part in shown]
    shares = mesh.comm.gather((*cells, edge_geometry(mesh, boundary_edges(mesh), t)[0]))
    return joined(shares) if shares else None


def _rings(part: Part, t: np.ndarray) -> np.ndarray:
    """Points around each owned cell, (cells, sides, points, 2)."""
    geometry = part.geometry(slice(part.num_owned))
    starts = geometry.element.points[list(part.cell.cycle), None]
    points = starts + t[:, None] * (np.roll(starts, -1, axis=0) - starts)
    return geometry.push_forward(points.reshape(-1, 2)).reshape(len(geometry), *points.shape)
