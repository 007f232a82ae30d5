"""Exodus II files, through netCDF4. meshio drops their side sets and their blocks' numbers."""

import re
from pathlib import Path

import numpy as np

from basix_quad_elements.notices import require_library

from .errors import damaged, unsupported
from .raw_mesh import NO_CORNER, Indices, RawGroup, RawMesh, join
from .text import decode
from .topology import Topology, cell_sides, element_dims

_SHAPES = {"QUA": "quad", "SHE": "quad", "TRI": "triangle", "BAR": "line", "BEA": "line"}
_SHAPES |= {"TRU": "line", "EDG": "line", "SPR": "line", "SPH": "vertex", "CIR": "vertex"}
_MESH_ARRAY = re.compile(
    r"coord[xyz]?|(connect|node_ns|elem_ss|side_ss)\d+|[ens][bs]_(prop1|names)"
)


def read_exodus(path: Path) -> RawMesh:
    """Read the element blocks, side sets and node sets, with their numbers and names."""
    arrays, types = _load(path)
    columns = arrays.get("coord", [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays])
    raw = RawMesh(np.transpose(columns))

    is_shell = []
    for name, tag, nodes, key in _numbered(arrays, "eb", "connect"):
        shape = _SHAPES.get(types[key][:3])
        if shape is None:
            raise unsupported(repr(types[key]))
        shape = "line" if types[key].startswith("SHE") and nodes.shape[1] == 2 else shape
        shape = "triangle" if shape == "quad" and nodes.shape[1] in (3, 6) else shape
        raw.groups.append(RawGroup(name, tag, raw.add_elements(shape, nodes - 1)))
        is_shell.append(np.full(len(nodes), "SHELL" in types[key]))

    corners, shells = raw.corners(), join(is_shell) > 0
    side_sets = [
        (name, tag, elements - 1, arrays[key.replace("elem", "side")] - 1)
        for name, tag, elements, key in _numbered(arrays, "ss", "elem_ss")
    ]
    all_elements = join([elements for _, _, elements, _ in side_sets])
    all_sides = join([sides for _, _, _, sides in side_sets])
    if ((all_elements < 0) | (all_elements >= len(corners))).any():
        raise damaged("a side set refers to a missing element")
    in_doubt = (len(columns) == 3) & ~shells & (np.count_nonzero(corners != NO_CORNER, 1) == 3)
    if (listed := in_doubt[all_elements]).any():
        shells[in_doubt] = _are_shells(raw, all_elements[listed], all_sides[listed])
    for name, tag, elements, sides in side_sets:
        # A shell's sides 1 and 2 are its front and back.
        members = _sides(raw, corners, elements, sides - 2 * shells[elements])
        raw.groups.append(RawGroup(name, tag, members))
    for name, tag, nodes, _ in _numbered(arrays, "ns", "node_ns"):
        raw.add_node_set(name or f"nodeset_{tag}", tag, nodes - 1)
    return raw


def _load(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays of the mesh, and the element type of each block."""
    require_library("netCDF4", "exodus", "this format needs netCDF4")
    from netCDF4 import Dataset

    content = path.read_bytes()
    if not content.startswith((b"CDF", b"\x89HDF")):
        raise ValueError("this is no netCDF file, and so no Exodus II file; check its suffix")
    try:
        # From disk netCDF gives zeros for what is cut off. From memory it fails on some tiny files.
        try:
            file = Dataset("mesh", memory=content)
        except OSError:
            file = Dataset(path.resolve())
        with file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            found = {key: v for key, v in file.variables.items() if _MESH_ARRAY.fullmatch(key)}
            types = {key: getattr(v, "elem_type", "").upper() for key, v in found.items()}
            return {key: variable[:] for key, variable in found.items()}, types
    except (OSError, RuntimeError) as error:
        raise damaged(f"netCDF cannot read all of its arrays: {error}") from error


def _numbered(
    arrays: dict[str, np.ndarray], kind: str, prefix: str
) -> list[tuple[str | None, int, Indices, str]]:
    """The name, number, members and key of each block or set of a kind that is not empty."""
    found = []
    for index, tag in enumerate(arrays.get(f"{kind}_prop1", [])):
        if (key := f"{prefix}{index + 1}") in arrays:
            stored = arrays[f"{kind}_names"][index].tobytes() if f"{kind}_names" in arrays else b""
            name = decode(stored.partition(b"\0")[0]).strip() or None
            found.append((name, int(tag), arrays[key].astype(np.int64), key))
    return found


def _are_shells(raw: RawMesh, triangles: Indices, sides: Indices) -> bool:
    """Whether triangles in space have a shell's five sides, as from Cubit, or three, as from MOOSE.

    Only the side sets tell: by a side 4 or 5, or by mostly lying on the boundary one way.
    """
    if (sides > 2).any():
        return True
    topology = Topology(raw.corners(), len(raw.points))
    pairs = cell_sides(topology.corners[triangles])[:, :3].reshape(-1, 2)
    is_outer = topology.are_outer(pairs).reshape(-1, 3)
    as_plane = is_outer[np.arange(len(sides)), sides].mean()
    as_shell = (is_outer[:, 0] & (sides == 2)).mean()
    are_shells = bool(as_plane < max(as_shell, 0.5))
    if max(as_plane, as_shell) < 1 or as_plane == as_shell:
        raw.warnings.append(
            f"took the triangles for {'shells' if are_shells else 'plane elements'} in numbering "
            "their sides, which the file leaves open; check the side sets, or export it as 2D"
        )
    return are_shells


def _sides(raw: RawMesh, corners: Indices, elements: Indices, sides: Indices) -> Indices:
    """The elements that stand for some sides, counted from 0; a negative one is the whole cell."""
    is_whole = (sides < 0) | (element_dims(corners[elements]) < 2)
    cells, sides = elements[~is_whole], sides[~is_whole]
    lines = cell_sides(corners[cells])[np.arange(len(cells)), sides % 4]
    if (sides > 3).any() or (lines == NO_CORNER).any():
        raise damaged("a side set names a side that its element does not have")
    return join([elements[is_whole], raw.add_elements("line", lines)])
