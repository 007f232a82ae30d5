"""A `meshio.Mesh`, and the formats that meshio reads once they are tidied: MED, Medit and SU2."""

import io
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np

from basix_quad_elements.notices import require_library

from .errors import WITH_GMSH, beyond_reader, damaged, guarded, unsupported
from .gmsh import PERIODIC, add_physical_groups, members_by_tag
from .markers import add_marker_groups, find_markers
from .raw_mesh import Indices, RawGroup, RawMesh, join, split_by_value
from .text import decode, read_text

_FIRST_ORDER = "export it again, with first-order triangles and quadrilaterals only"
_MEDIT_SECTION = re.compile(r"(?<!\S)([A-Z][A-Za-z]\w+)")
_MEDIT_CELLS = re.compile(r"(Edg|Triangl|Quadrilat|Tetrah|Prism|Pyramid|Hexa|Polygon|Polyh)")
# The number of words in a row of each section that is read, less the coordinates.
_MEDIT_WIDTHS = {"Vertices": 1, "Edges": 3, "Triangles": 4, "Quadrilaterals": 5}


def read_with[T](reader: Callable[[str], T], content: bytes, conversion: str) -> T:
    """Run one of meshio's readers, which need a file on disk, on the given content.

    `meshio.read` is avoided because it exits the process when a file is unreadable.
    """
    with TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh"
        copy.write_bytes(content)
        with guarded(conversion):
            return reader(str(copy))


def from_meshio(mesh: meshio.Mesh) -> RawMesh:
    """Take a mesh with its marker arrays, its sets, and its groups from Gmsh or Salome."""
    raw = RawMesh(np.asarray(mesh.points))
    blocks = [raw.add_elements(block.type, np.asarray(block.data)) for block in mesh.cells]
    elements = join(blocks)
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    cell_sets = {
        name: _members(blocks, parts, name)
        for name, parts in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
    }
    node_sets = {name: np.asarray(nodes, np.int64) for name, nodes in mesh.point_sets.items()}

    if "gmsh:physical" in arrays:
        pairs = {name: pair for name, pair in mesh.field_data.items() if np.shape(pair) == (2,)}
        names = {(int(dim), int(tag)): name for name, (tag, dim) in pairs.items()}
        members = members_by_tag(raw, arrays.pop("gmsh:physical"), names)
        for key, name in names.items():  # only the sets know of elements in several groups
            members.setdefault(key, []).append(cell_sets.pop(name, elements[:0]))
        add_physical_groups(raw, members, names)
    if hasattr(mesh, "cell_tags") and hasattr(mesh, "point_tags"):
        cell_sets |= _families(mesh.cell_tags, arrays.pop("cell_tags", elements[:0]))
        node_sets |= _families(mesh.point_tags, mesh.point_data.get("point_tags", elements[:0]))
    add_marker_groups(raw, find_markers(raw, elements, arrays))
    raw.groups += [RawGroup(name, None, members) for name, members in cell_sets.items()]
    for name, nodes in node_sets.items():
        raw.add_node_set(name, None, nodes)
    if mesh.gmsh_periodic:
        raw.warnings.append(PERIODIC)
    return raw


def _members(blocks: list[Indices], parts: list[Any], name: str) -> Indices:
    """The elements of a cell set, which lists positions in each block."""
    try:
        listed = [(b, p) for b, p in zip(blocks, parts, strict=True) if p is not None]
        return join([block[np.asarray(part, np.int64)] for block, part in listed])
    except (IndexError, ValueError) as error:
        raise ValueError(f"cell set {name!r} does not list cells of each block in turn") from error


def _families(groups: dict[int, list[str]], families: Indices) -> dict[str, Indices]:
    """The members of MED's groups. Each entity is in one family, which lists its groups."""
    members = defaultdict(list)
    for family, entities in split_by_value(families, np.arange(len(families))).items():
        for name in groups.get(family, []):
            members[decode(name.encode("latin-1", "replace")).strip("\0 ")].append(entities)
    return {name: join(parts) for name, parts in members.items()}


def read_med(path: Path) -> RawMesh:
    """Read a Salome MED file."""
    require_library("h5py", "med", "this format needs h5py")
    import h5py

    copy = io.BytesIO(path.read_bytes())
    with guarded(WITH_GMSH):
        with h5py.File(copy, "r+") as file:
            _tidy_med(file)
        mesh = meshio.med.read(copy)
    return from_meshio(mesh)


def _tidy_med(file: Any) -> None:
    """Remove from a copy what trips meshio up, and add what it takes for granted."""
    file.pop("CHA", None)  # the fields
    paths: list[str] = []
    file.visit(paths.append)
    for path in paths:
        if re.search(r"FAS/(.*/)?(ELEME|NOEUD)/[^/]+$", path):
            if "GRO" not in file[path]:
                del file[path]
            else:  # meshio takes the bytes of a name for signed characters
                names = file[path]["GRO"].pop("NOM")[()]
                file[path]["GRO"]["NOM"] = names.view(np.uint8)
        elif block := re.fullmatch(r"(ENS_MAA/.*/MAI/)(\w+)", path):
            if "FAM" not in file[path]:
                file[path]["FAM"] = np.zeros(file[path]["NOD"].attrs["NBR"], np.int64)
            # meshio does not know these types, but passes on all their nodes under another name.
            if other := {"QU9": "QU8", "TR7": "TR6"}.get(block[2]):
                file.move(path, block[1] + other)


def read_medit(path: Path) -> RawMesh:
    """Read a Medit file: `.mesh` is ASCII, and `.meshb` binary."""
    if path.suffix.lower() == ".meshb":
        with guarded(_FIRST_ORDER), path.open("rb") as file:
            mesh = meshio.medit._medit.read_binary_buffer(file)
    else:
        mesh = read_with(meshio.medit.read, _tidy_medit(read_text(path)).encode(), _FIRST_ORDER)
    raw = from_meshio(mesh)
    references = mesh.point_data["medit:ref"]
    marked = np.intersect1d(np.flatnonzero(references), raw.corners())
    for tag, nodes in split_by_value(references[marked], marked).items():
        raw.groups.append(RawGroup(None, tag, raw.add_elements("vertex", nodes[:, None])))
    return raw


def _tidy_medit(text: str) -> str:
    """Keep the sections of the mesh, laid out as meshio needs, and ask for double precision."""
    if text.startswith("MFEM"):
        raise beyond_reader("MFEM's own format", "export it as a .vtk file")
    _, *pieces = _MEDIT_SECTION.split(re.sub(r'#.*|".*"', "", text))
    # A section may come several times: meshio writes one for each block of cells.
    sections = list(zip(pieces[::2], map(str.split, pieces[1::2]), strict=True))
    dimension, num_lists = dict(sections).get("Dimension"), pieces[::2].count("Vertices")
    if dimension not in (["2"], ["3"]) or not num_lists:
        raise ValueError(
            "it has no Vertices of Dimension 2 or 3, so it is no Medit file of a surface"
        )
    if num_lists > 1:
        raise beyond_reader("a second list of Vertices", "save each mesh as a file of its own")
    lines = ["MeshVersionFormatted 2", f"Dimension {dimension[0]}"]
    for name, words in sections:
        if name in _MEDIT_WIDTHS:
            width = _MEDIT_WIDTHS[name] + (name == "Vertices") * int(dimension[0])
            if not words or not words[0].isdecimal() or len(words) - 1 < int(words[0]) * width:
                raise damaged(f"{name} is shorter than it declares")
            if len(words) - 1 > int(words[0]) * width:
                raise beyond_reader(f"a row of {name} with over {width} numbers", _FIRST_ORDER)
            lines += [name, words[0], " ".join(words[1:])] if len(words) > 1 else []
        elif _MEDIT_CELLS.match(name) and not re.search("On|Ordering", name) and words[1:]:
            raise unsupported(repr(name))
    return "\n".join([*lines, "End\n"])


def read_su2(path: Path) -> RawMesh:
    """Read an SU2 file. meshio drops the markers' names, so it is given their positions."""
    text = re.sub(r"[ \t]*=", "=", re.sub(r"%.*", "", read_text(path)))
    text = re.sub(r"\n\s*", "\n", f"\n{text}\n")
    if text.count("\nNELEM=") > 1:
        raise beyond_reader("a mesh of several zones", "save each IZONE as a file of its own")
    sections = re.findall(r"\n(NPOIN|NELEM|MARKER_ELEMS)=[ \t]*(\d+).*((?:\n[-+.\d].*)*)", text)
    names = [name.strip() for name in re.findall(r"\nMARKER_TAG=(.*)", text)]
    declared = sum(map(int, re.findall(r"\nNMARK=[ \t]*(\d+)", text)))
    if len(sections) != 2 + declared or any(int(n) > rows.count("\n") for _, n, rows in sections):
        raise damaged("it does not hold as many points, cells and markers as it declares")
    positions = iter(range(1, len(names) + 1))
    text = re.sub(r"\nMARKER_TAG=.*", lambda _: f"\nMARKER_TAG={next(positions)}", text)
    text = re.sub(r"\nMARKER_ELEMS=[ \t]*0\b.*", "", text)

    mesh = read_with(meshio.su2.read, text.encode(), _FIRST_ORDER)
    markers = join(mesh.cell_data.pop("su2:tag"))
    raw = from_meshio(mesh)
    members = split_by_value(markers, np.arange(len(markers)))
    are_numbers = all(name.isdecimal() for name in names)
    for position, name in enumerate(names, 1):
        tag = int(name) if are_numbers else position
        raw.groups.append(RawGroup(name, tag, members.get(position, markers[:0])))
    return raw
