"""Files for ParaView."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import meshio
import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.io.atomic_write import replacing
from basix_quad_elements.io.cellwise_constant import is_cellwise_constant
from basix_quad_elements.io.fields import (
    Fields,
    checked_time,
    in_one_order,
    mesh_of_fields,
    named_fields,
)
from basix_quad_elements.io.subsampling import Surface, sample_surface
from basix_quad_elements.parallel import shared_errors

_CELL_TYPES = {3: "triangle", 4: "quad"}


def write_vtk(
    path: str | os.PathLike[str],
    fields: Fields,
    t: float | None = None,
    *,
    subdivisions: int | None = None,
    connected: bool = False,
) -> None:
    """Write fields for ParaView, showing their shape inside cells. Collective.

    Fields that are constant in each cell become cell data, and the others point data.

    Args:
        path: A ``.vtu`` file, or a ``.pvd`` file for a time series.
        fields: A function, a list of functions, or a dictionary of names and UFL expressions.
        t: The time of this step of a series. Steps already there from this time on are dropped, so
            a new run starts the series afresh and a restarted one continues it.
        subdivisions: Into how many pieces to cut each edge. The default, from 2 to 16, rises with
            the fields' degree and falls with the number of cells.
        connected: Let neighbouring cells share their points, which get the mean of their values.
            Filters for edges and contours need that. By default jumps between cells stay.

    Raises:
        ValueError: The suffix does not go with `t`, the fields are not on one mesh or share a name,
            `subdivisions` is out of range, or an existing ``.pvd`` file is no time series.
        TypeError: A field is no UFL expression, or real and complex functions are mixed.
        OSError: The file cannot be written. An earlier one is then left as it was.

    Example:
        >>> bqe.write_vtk("plate.vtu", {"deflection": w, "slope": ufl.grad(w)})
        >>> for t in (0.0, 0.5):
        ...     bqe.write_vtk("series.pvd", {"deflection": w}, t)
    """
    path, named = Path(path), named_fields(fields)
    if path.suffix.lower() != (".vtu" if t is None else ".pvd"):
        raise ValueError(
            f"cannot write {path}: use a .vtu file, or a .pvd file together with a time t"
        )
    t = checked_time(t, path)
    comm = mesh_of_fields(named.values()).comm
    named = in_one_order(comm, named)
    constant = {name for name, field in named.items() if is_cellwise_constant(field)}
    surface = sample_surface(list(named.values()), subdivisions)
    with shared_errors(comm):
        if surface and t is None:
            _write_grid(path, _grid(surface, list(named), constant, connected, set()))
        elif surface and t is not None:
            steps = _steps_before(path, t)
            on_points = _point_arrays(path, steps[-1]) if steps and constant else set()
            grid = _grid(surface, list(named), constant, connected, on_points)
            _write_step(path, grid, steps, t)


def _grid(
    surface: Surface, names: list[str], constant: set[str], connected: bool, on_points: set[str]
) -> meshio.Mesh:
    """The samples as meshio takes them. Constant fields in `on_points` are point data as well."""
    shown = surface.merged() if connected else surface
    point_data, cell_data = {}, {}
    for name, own, values in zip(names, surface.values, shown.values, strict=True):
        for label, take in _real_parts(name, values).items():
            if name in constant:
                blocks = [_in_space(take(own[rows[:, 0]])) for rows in surface.cells.values()]
                cell_data[_in_xml(label)] = blocks
            if name not in constant or label in on_points:
                point_data[_in_xml(label)] = _in_space(take(values))
    cells = [(_CELL_TYPES[corners], rows) for corners, rows in shown.cells.items()]
    return meshio.Mesh(_in_space(shown.points), cells, point_data, cell_data)


def _real_parts(
    name: str, values: NDArray[np.inexact]
) -> dict[str, Callable[..., NDArray[np.floating]]]:
    """The names of a field's real arrays, and the function that takes each."""
    if np.iscomplexobj(values):
        return {f"{name}_real": np.real, f"{name}_imag": np.imag}
    return {name: np.real}


def _in_xml(name: str) -> str:
    """Escape a name, which meshio puts into its XML as it is, in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _in_space(values: NDArray[Any]) -> NDArray[Any]:
    """Pad plane vectors and tensors to three dimensions, which is how ParaView knows them."""
    if values.shape[1:] in [(2,), (2, 2)]:
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return np.ascontiguousarray(values if values.ndim == 1 else values.reshape(len(values), -1))


def _write_grid(path: Path, grid: meshio.Mesh) -> None:
    with replacing(path) as draft:
        meshio.vtu.write(draft, grid)


def _steps_before(path: Path, t: float) -> list[ElementTree.Element]:
    if not path.exists():
        return []
    try:
        steps = ElementTree.parse(path).iter("DataSet")
        return [step for step in steps if float(step.attrib["timestep"]) < t]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise ValueError(
            f"cannot add to {path}, which is not a time series; move it, or use another name"
        ) from error


def _point_arrays(path: Path, step: ElementTree.Element) -> set[str]:
    """The point data of a step. ParaView loses a field that moves to the cells within a series."""
    try:
        grid = ElementTree.parse(path.parent / step.get("file", ""))
    except (ElementTree.ParseError, OSError):
        return set()
    return {array.get("Name", "") for array in grid.iterfind(".//PointData/DataArray")}


def _write_step(path: Path, grid: meshio.Mesh, steps: list[ElementTree.Element], t: float) -> None:
    file = path.with_name(f"{path.stem}_{len(steps):06d}.vtu")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    collection.extend(steps)
    ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=file.name)
    ElementTree.indent(root)
    # The step may replace one that the old series lists, so the new list is ready before it does.
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
        _write_grid(file, grid)
