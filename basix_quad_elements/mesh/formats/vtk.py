"""VTK files, legacy (`.vtk`) and XML (`.vtu`)."""

import base64
import re
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np

from .markers import add_marker_groups, find_markers
from .meshio_calls import guarded, read_with
from .raw_mesh import RawMesh, damaged, join
from .text import UNFINISHED_LINE, decode, read_content, unix_newlines

_AS_GRID = "save it as an unstructured grid (in ParaView, apply Merge Blocks or Clean to Grid)"
_OFFSET = re.compile(rb"""\boffset=["']\s*(\d+)\s*["']""")


def read_vtk(path: Path) -> RawMesh:
    """Read a legacy VTK file, ASCII or binary."""
    content = read_content(path)
    is_ascii = re.match(rb"(?:[^\r\n]*(?:\r\n?|\n)){2}\s*ASCII", content, re.IGNORECASE)
    if is_ascii:
        content = decode(unix_newlines(content)).encode()
    content = re.sub(rb"\n.*", b"\n", content, count=1)  # the title is free text in any encoding
    if re.search(rb"(?i)\nDATASET\s+POLYDATA", content[:1000]):
        raise ValueError(f"POLYDATA is not supported; {_AS_GRID}")
    if re.search(rb"(?i)\nCELL_DATA[\s\d]*\Z", content[-100:]):
        raise damaged("CELL_DATA has no arrays")
    # meshio wants a line feed after the last binary array, and Gmsh writes none.
    mesh = read_with(meshio.vtk.read, content + b"\n")

    num_cells = sum(map(len, mesh.cells))
    for keyword, count in re.findall(rb"\n(CELLS|CELL_TYPES) +(\d+)", content):
        counts_offsets = keyword == b"CELLS" and b"\nOFFSETS" in content
        if int(count) != num_cells + counts_offsets:
            raise damaged(f"it does not hold as many cells as {keyword.decode()} declares")
    has_polygons = any(block.type == "polygon" for block in mesh.cells)
    raw = _to_raw_mesh(mesh)
    if has_polygons and not mesh.cell_data and b"\nCELL_DATA" in content:
        raw.warnings.append("meshio drops the cell arrays of legacy polygons; save as .vtu")
    if is_ascii and not content[-1:].isspace():
        raw.warnings.append(UNFINISHED_LINE)
    return raw


def read_vtu(path: Path) -> RawMesh:
    """Read an XML unstructured grid."""
    content = read_content(path)
    if b"</VTKFile>" not in content:
        raise damaged("it does not end with </VTKFile>")
    if content.partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        # meshio would return the cells of the last piece only.
        raise ValueError(f"the mesh is in several pieces; {_AS_GRID}")
    # meshio refuses version 2, which changed only the node order of Lagrange hexahedra.
    content = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d', rb"\g<1>1.0", content, count=1)
    content = re.sub(rb"\A<\?xml[^>]*(?i:utf-16)[^>]*>", b"", content)  # it is UTF-8 by now
    with guarded():
        content = _encode_raw_data(content)
    return _to_raw_mesh(read_with(meshio.vtu.read, content))


def _encode_raw_data(content: bytes) -> bytes:
    """Turn raw appended data into base64. meshio's own conversion can swap two arrays."""
    opening = re.search(rb"""<AppendedData\s+encoding=["']raw["']\s*>\s*_""", content)
    if opening is None:
        return content
    xml = content[: opening.start()]
    data = content[opening.end() : content.rindex(b"</AppendedData>")]
    word = 8 if re.search(rb"header_type=.UInt64", xml) else 4
    word_type = f"{'>' if b'BigEndian' in xml else '<'}u{word}"

    encoded = b""
    moved = {}
    for start, end in pairwise([*sorted(set(map(int, _OFFSET.findall(xml)))), len(data)]):
        moved[start] = len(encoded)
        # A compressed array has a header of 3 words and one for each block, encoded on its own.
        first_word = int(np.frombuffer(data, word_type, 1, start)[0])
        split = start + (3 + first_word) * word if b"compressor=" in xml else end
        encoded += base64.b64encode(data[start:split]) + base64.b64encode(data[split:end])
    xml = _OFFSET.sub(lambda match: b'offset="%d"' % moved[int(match[1])], xml)
    return b'%b<AppendedData encoding="base64">_%b</AppendedData></VTKFile>' % (xml, encoded)


def _to_raw_mesh(mesh: meshio.Mesh) -> RawMesh:
    raw = RawMesh(mesh.points)
    elements = join([raw.add_elements(block.type, block.data) for block in mesh.cells])
    arrays = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    add_marker_groups(raw, find_markers(raw, elements, arrays))
    return raw
