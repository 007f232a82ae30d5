"""Files for ParaView."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import meshio
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.io.files import replacing
from basix_quad_elements.io.surface import Surface, mesh_of_fields, sample_surface
from basix_quad_elements.parallel import shared_errors


def write_vtk(
    path: str | os.PathLike[str],
    fields: Any,
    t: float | None = None,
    *,
    subdivisions: int | None = None,
) -> None:
    """Write fields for ParaView, showing their shape inside cells. Collective.

    Args:
        path: A ``.vtu`` file, or a ``.pvd`` file for a time series.
        fields: A function, a list of functions, or a dictionary of names and UFL expressions.
        t: The time of this step of a series. Steps already there from this time on are dropped, so
            a new run starts the series afresh and a restarted one continues it.
        subdivisions: Into how many pieces to cut each edge, by default two to four.
    """
    path, named = Path(path), _named(fields)
    if path.suffix.lower() != (".vtu" if t is None else ".pvd"):
        raise ValueError(
            f"cannot write {path}: use a .vtu file, or a .pvd file together with a time t"
        )
    if t is not None and not np.isfinite(float(t)):
        raise ValueError(f"cannot write {path}: the time must be finite, got {t}")
    surface = sample_surface(list(named.values()), subdivisions)
    with shared_errors(mesh_of_fields(list(named.values())).comm):
        if surface and t is None:
            _write_grid(path, surface, list(named))
        elif surface and t is not None:
            _write_step(path, surface, list(named), float(t))


def _named(fields: Any) -> dict[str, Any]:
    if isinstance(fields, Mapping):
        pairs = list(fields.items())
    else:
        listed = fields if isinstance(fields, Sequence) else [fields]
        pairs = [(f.name if isinstance(f, fem.Function) else "f", f) for f in listed]
    named = {str(name): field for name, field in pairs}
    if len(named) < len(pairs):
        raise ValueError("two fields have the same name; pass a dictionary of names and fields")
    for name in named:
        if not name or re.search("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", name):
            raise ValueError(f"a field's name must be printable text, got {name!r}")
    return named


def _write_grid(path: Path, surface: Surface, names: list[str]) -> None:
    data: dict[str, NDArray[Any]] = {}
    for name, values in zip(names, surface.values, strict=True):
        # meshio puts names into its XML as they are, in the locale's encoding.
        text = escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        if np.iscomplexobj(values):
            data |= {f"{text}_real": _in_space(values.real), f"{text}_imag": _in_space(values.imag)}
        else:
            data[text] = _in_space(values)
    cells = [({3: "triangle", 4: "quad"}[corners], rows) for corners, rows in surface.cells.items()]
    with replacing(path) as draft:
        meshio.vtu.write(draft, meshio.Mesh(_in_space(surface.points), cells, point_data=data))


def _in_space(values: NDArray[Any]) -> NDArray[Any]:
    """Pad plane vectors and tensors to three dimensions, which is how ParaView knows them."""
    if values.shape[1:] in [(2,), (2, 2)]:
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return np.ascontiguousarray(values if values.ndim == 1 else values.reshape(len(values), -1))


def _write_step(path: Path, surface: Surface, names: list[str], t: float) -> None:
    steps = []
    if path.exists():
        try:
            steps = [
                s
                for s in ElementTree.parse(path).iter("DataSet")
                if float(s.attrib["timestep"]) < t
            ]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"cannot add to {path}, which is not a time series; move it, or use another name"
            ) from error
    grid = path.with_name(f"{path.stem}_{len(steps):06d}.vtu")
    _write_grid(grid, surface, names)

    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    collection.extend(steps)
    ElementTree.SubElement(collection, "DataSet", timestep=repr(t), file=grid.name)
    ElementTree.indent(root)
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
