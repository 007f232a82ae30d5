"""XDMF files, including those in which DOLFINx writes mesh tags as further grids.

meshio reads the arrays. The grids are walked here, because it refuses a file with several, and
misreads a mixed topology that holds vertices or second-order cells.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader
from scipy.spatial import KDTree

from basix_quad_elements.notices import prefixed, require_library

from .errors import WITH_VTK, beyond_reader, damaged, guarded, unsupported
from .markers import Marker, add_marker_groups, find_markers
from .raw_mesh import Indices, RawMesh, node_counts, nodes_per_element, record_starts
from .text import as_integers, decode, read_content
from .topology import element_dims

# XDMF ignores the case of these names: DOLFINx writes "PolyLine" and meshio "Polyline".
_CELL_TYPES = {name.lower(): cell_type for name, cell_type in xdmf_to_meshio_type.items()}
#: Two files mean the same node if they agree to this share of the mesh's size, which is eight
#: units of round-off in single precision.
_SAME_POINT = 1e-6
_AS_TAGS = "if it holds the tags of another file's mesh, read that file with tags= set to this one"


def read_xdmf(path: Path, tag_files: list[Path] | None = None) -> RawMesh:
    """Read an XDMF file, with its data inline or in HDF5, and further files of its markers."""
    require_library("h5py", "xdmf", "XDMF needs h5py")
    grids, points = _read_grids(path)
    if points is None:
        raise ValueError(f"no grid has a Topology and a Geometry; {_AS_TAGS}")
    raw = RawMesh(points)
    markers = [
        m for grid in grids for m in _add_grid(raw, grid, path, grid.find("Geometry") is None)
    ]
    if (element_dims(raw.corners()) == 1).all():
        raise ValueError(f"the file has edges but no 2D cells; {_AS_TAGS}")

    for file in tag_files or []:
        with prefixed(f"{file}:"):
            markers += _add_tag_file(raw, file)
    add_marker_groups(raw, markers)
    return raw


def _read_grids(path: Path) -> tuple[list[Element], np.ndarray | None]:
    """The grids, and their one set of points, which grids of mesh tags borrow from the mesh."""
    content = decode(read_content(path))
    with guarded(WITH_VTK):
        root = ElementTree.fromstring(content)
    _resolve_references(root)
    grids = list(_grids(root))
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry[DataItem]")]
    for geometry in geometries:
        layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
        if layout.upper() not in ("XY", "XYZ"):
            raise beyond_reader(f"geometry {layout}", WITH_VTK)
    if not geometries:
        return grids, None
    points, *others = [_read_array(geometry, path) for geometry in geometries]
    if not all(np.array_equal(points, other) for other in others):
        names = [grid.get("Name") for grid in grids if grid.find("Geometry") is not None]
        raise ValueError(f"the file holds several meshes {names}; write each to a file of its own")
    return grids, points.reshape(-1, len(layout)) if points.ndim == 1 else points


def _add_grid(raw: RawMesh, grid: Element, path: Path, holds_tags: bool) -> list[Marker]:
    topology = grid.findall("Topology")[0]
    elements = _add_elements(raw, topology, as_integers(_read_array(topology, path)))
    arrays = {
        attribute.get("Name", ""): _read_array(attribute, path)
        for attribute in grid.findall("Attribute")
        if attribute.get("Center", "").lower() == "cell"
    }
    return find_markers(raw, elements, arrays, holds_tags)


def _add_tag_file(raw: RawMesh, path: Path) -> list[Marker]:
    """Add the marked elements of a file, which may have its own copy of some or all points."""
    grids, points = _read_grids(path)
    other = RawMesh(raw.points if points is None else points)
    markers = [marker for grid in grids for marker in _add_grid(other, grid, path, True)]
    if not markers:
        raise ValueError("it has no array of whole numbers on its cells; give a file of markers")
    corners = other.corners()
    if not np.array_equal(other.points, raw.points):
        distances, nodes = KDTree(raw.points).query(other.points[corners[corners >= 0]], k=2)
        tolerance = _SAME_POINT * np.ptp(raw.points, axis=0).max()
        if (distances[:, 0] > tolerance).any() or (distances[:, 1] <= 2 * distances[:, 0]).any():
            raise ValueError("its points do not match the mesh's one to one; export both together")
        corners[corners >= 0] = nodes[:, 0]
    elements = raw.add_corners(corners)
    return [marker._replace(elements=elements[marker.elements]) for marker in markers]


def _grids(parent: Element) -> Iterator[Element]:
    """The grids that list elements; of a time series, only the first step."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        if child.find("Topology") is not None:
            yield child
        yield from _grids(child)


def _resolve_references(root: Element) -> None:
    """Replace each data item that refers to another by a copy of that one."""
    for item in root.findall(".//DataItem[@Reference]"):
        reference = item.attrib["Reference"]
        xpath = ((item.text or "") if reference == "XML" else reference).strip()
        with guarded(WITH_VTK):
            target = root.find(re.sub(r"^/Xdmf", ".", xpath))
        if target is None:
            raise damaged(f"the reference {xpath!r} leads nowhere")
        item.attrib, item.text = dict(target.attrib), target.text


def _read_array(parent: Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None:
        raise beyond_reader(f"a {parent.tag} with no DataItem", WITH_VTK)
    if (kind := item.get("ItemType", "Uniform")) != "Uniform":
        raise beyond_reader(f"a DataItem of type {kind}", WITH_VTK)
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
    with guarded(WITH_VTK):
        return np.atleast_1d(XdmfReader(path)._read_data_item(item))


def _data_file(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(f"its data file {path} is missing; keep the two files together")
    return path


def _add_elements(raw: RawMesh, topology: Element, data: Indices) -> Indices:
    name = topology.get("TopologyType") or topology.get("Type", "")
    nodes_from = int(topology.get("BaseOffset", "0"))
    if name.lower() == "mixed":
        return _add_mixed(raw, data.ravel(), nodes_from)
    cell_type = _CELL_TYPES.get(name.lower(), name)
    width = nodes_per_element(cell_type)
    if data.size % width or data.shape[1:] not in ((), (width,)):
        raise unsupported(f"{name!r} with an array of shape {data.shape}")
    return raw.add_elements(cell_type, data.reshape(-1, width) - nodes_from)


def _add_mixed(raw: RawMesh, words: Indices, nodes_from: int) -> Indices:
    """Add a list of: type, number of nodes (for vertices, lines and polygons), nodes."""
    types = xdmf_idx_to_meshio_type | {3: "polygon"}
    is_counted = (words >= 1) & (words <= 3)
    sizes = np.where(is_counted, np.roll(words, -1), node_counts(words, xdmf_idx_to_meshio_type))
    starts = record_starts(np.where(sizes > 0, 1 + is_counted + sizes, 0))
    codes, sizes = words[starts], sizes[starts]
    if ((codes == 2) & (sizes > 2)).any():
        raise unsupported("'poly-line'")
    first_nodes = starts + 1 + is_counted[starts]
    return raw.add_listed(
        words - nodes_from, first_nodes, sizes, codes, lambda c: types.get(c, f"XDMF type {c}")
    )
