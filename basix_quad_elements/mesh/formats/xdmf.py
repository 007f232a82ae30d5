"""XDMF files, including those in which DOLFINx writes mesh tags as further grids.

meshio reads the arrays. The grids are walked here, because it refuses a file with several, and
misreads a mixed topology that holds vertices or second-order cells.
"""

import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from .markers import add_marker_groups, find_markers
from .meshio_calls import guarded
from .raw_mesh import Indices, RawMesh, damaged, join, nodes_per_element, unsupported
from .text import as_integers, decode, read_content

# XDMF ignores the case of these names: DOLFINx writes "PolyLine" and meshio "Polyline".
_CELL_TYPES = {name.lower(): cell_type for name, cell_type in xdmf_to_meshio_type.items()}
_LOOK_AHEAD = 1024  # the number of elements of a mixed topology that are examined at once


def read_xdmf(path: Path) -> RawMesh:
    """Read an XDMF file, with its data inline or in HDF5."""
    if find_spec("h5py") is None:
        raise ImportError(f"{path}: XDMF needs h5py; pip install 'basix-quad-elements[xdmf]'")
    try:
        root = ElementTree.fromstring(decode(read_content(path)))
    except ElementTree.ParseError as error:
        raise damaged(f"invalid XML, {error}") from error
    _resolve_references(root)

    grids = list(_grids(root))
    raw = RawMesh(_read_array(_only_geometry(grids), path))
    markers = []
    for grid in grids:
        topology = grid.findall("Topology")[0]
        elements = _add_elements(raw, topology, as_integers(_read_array(topology, path)))
        arrays = {
            attribute.get("Name", ""): _read_array(attribute, path)
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        markers += find_markers(raw, elements, arrays, holds_tags=grid.find("Geometry") is None)
    add_marker_groups(raw, markers)
    return raw


def _grids(parent: Element) -> Iterator[Element]:
    """The grids that list elements; of a time series, only the first step."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        if child.find("Topology") is not None:
            yield child
        yield from _grids(child)


def _only_geometry(grids: list[Element]) -> Element:
    """The one set of points, which grids of mesh tags borrow from the mesh."""
    geometries = {
        "".join(geometry.itertext()).strip(): geometry
        for grid in grids
        for geometry in grid.findall("Geometry")
    }
    if not geometries:
        raise ValueError("no grid has a Topology and a Geometry; write the mesh to this file too")
    if len(geometries) > 1:
        names = [grid.get("Name") for grid in grids if grid.find("Geometry") is not None]
        raise ValueError(f"the file holds several meshes {names}; write each to a file of its own")
    (geometry,) = geometries.values()
    layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    if layout.upper() not in ("XY", "XYZ"):
        raise ValueError(f"geometry {layout} is not supported; save an unstructured XY or XYZ grid")
    return geometry


def _resolve_references(root: Element) -> None:
    """Replace each data item that refers to another by a copy of that one."""
    for item in root.findall(".//DataItem[@Reference]"):
        reference = item.attrib["Reference"]
        xpath = ((item.text or "") if reference == "XML" else reference).strip()
        with guarded():
            target = root.find(re.sub(r"^/Xdmf", ".", xpath))
        if target is None:
            raise damaged(f"the reference {xpath!r} leads nowhere")
        item.attrib, item.text = dict(target.attrib), target.text


def _read_array(parent: Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None:
        raise damaged(f"a {parent.tag} has no DataItem")
    folder = path.resolve().parent
    item.text = (item.text or "").strip()
    match item.attrib.setdefault("Format", "XML"):
        case "XML":
            # DOLFINx states no precision, and the default would round its points to float32.
            item.set("Precision", "8")
        case "Binary":
            item.text = str(_data_file(folder / item.text))
        case "HDF":
            _data_file(folder / item.text.rpartition(":")[0])
    with guarded():
        return np.atleast_1d(XdmfReader(path)._read_data_item(item))


def _data_file(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(f"its data file {path} is missing; keep the two files together")
    return path


def _add_elements(raw: RawMesh, topology: Element, data: Indices) -> Indices:
    name = topology.get("TopologyType") or topology.get("Type", "")
    nodes_from = int(topology.get("BaseOffset", "0"))
    if name.lower() == "mixed":
        runs = _mixed_runs(data.ravel())
        return join([raw.add_elements(cell_type, nodes - nodes_from) for cell_type, nodes in runs])
    cell_type = _CELL_TYPES.get(name.lower(), name)
    width = nodes_per_element(cell_type)
    if data.size % width or data.shape[1:] not in ((), (width,)):
        raise unsupported(f"{name!r} with an array of shape {data.shape}")
    return raw.add_elements(cell_type, data.reshape(-1, width) - nodes_from)


def _mixed_runs(data: Indices) -> Iterator[tuple[str, Indices]]:
    """The runs of one type in a list of: type, number of nodes (for vertices and lines), nodes."""
    while data.size:
        cell_type = xdmf_idx_to_meshio_type.get(data[0], f"XDMF type {data[0]}")
        width = nodes_per_element(cell_type)
        prefix = [data[0], width] if cell_type in ("vertex", "line") else [data[0]]
        stride = len(prefix) + width
        rows = data[: min(_LOOK_AHEAD, data.size // stride) * stride].reshape(-1, stride)
        run = rows[np.logical_and.accumulate((rows[:, : len(prefix)] == prefix).all(axis=1))]
        if not run.size:
            raise damaged(f"a {cell_type} of the mixed topology does not have {width} nodes")
        yield cell_type, run[:, len(prefix) :]
        data = data[run.size :]
