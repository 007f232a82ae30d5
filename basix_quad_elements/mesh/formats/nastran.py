"""Nastran bulk data.

meshio reads the mesh, from a copy in which each card is one plain line. By itself it fails on a
shell's optional fields, skips large-field elements and included files, and ignores coordinate
systems, the last three without a word. It also needs a BEGIN BULK, which Gmsh does not write.
"""

import re
from collections import defaultdict
from functools import reduce
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio.nastran._nastran import _nastran_string_to_float
from numpy.typing import NDArray

from .errors import beyond_reader, damaged, guarded, unsupported
from .raw_mesh import Indices, Labels, RawMesh, join
from .text import Includes, read_text
from .through_meshio import from_meshio, read_with

_Card = list[str]
#: Nodes, by the number of their constraint set and the components that their cards list.
_Constraints = dict[tuple[str, str], Indices]

_EXPORT = "export the bulk data again from the preprocessor, with GRIDs in the basic system"
_INCLUDES = Includes(
    re.compile(r"""^[ \t]*INCLUDE\s*(?:'([^']*)'|"([^"]*)"|(\S+))""", re.M | re.I),
    lambda found: re.sub(r"\s*\n\s*", "", "".join(found.groups(""))),  # it may run over lines
)
# The cards that meshio is given for each family, by their number of nodes.
_SHAPES = {
    r"CQUAD[489R]?|CSHEAR|CPLST[NS][48]": {4: "CQUAD4", 8: "CQUAD8"},
    r"CTRIA[36R]|CPLST[NS][36]": {3: "CTRIA3", 6: "CTRIA6"},
    r"CBAR|CBEAM|CROD|CTUBE": {2: "CROD"},
}
_DISCRETE = re.compile(
    r"C(ELAS|DAMP|MASS|ONM)\d|CBUSH\w*|C(GAP|VISC|ONROD|WELD|FAST)|RB(E\d|AR1?)|RROD|RSPLINE"
)
_PROPERTY = re.compile(r"P(SHELL|COMPG?|SHEAR|PLANE|BARL?|BEAML?|ROD|TUBE)")
#: The components that have a group though no card lists just them: each alone, pinned and clamped.
_USUAL_COMPONENTS = (*"123456", "123", "123456")
_OTHER_CELLS = re.compile(r"C(HEXA|PENTA|TETRA|PYRA|QUAD|TRI|TRAX)\w*")


def read_nastran(path: Path) -> RawMesh:
    """Read the shells and bars, with property numbers as tags, and the constrained nodes."""
    text = re.sub(r"\$.*", "", _INCLUDES.expand(read_text(path, strip=False), path))
    *control, bulk = re.split(r"(?im)^[ \t]*BEGIN +BULK.*", text, maxsplit=1)
    bulk, *end = re.split(r"(?im)^[ \t]*ENDDATA", bulk, maxsplit=1)
    if re.search(r"(?im)^[ \t]*BEGIN ", bulk):
        raise beyond_reader("a model in several parts (BEGIN SUPER)", "export one part")
    cards = defaultdict(list)
    for name, *fields in _cards(bulk):
        cards[name].append(fields)
    if not cards["GRID"]:
        raise ValueError("there is no GRID card; give the file that holds the bulk data")

    labels = Labels(_integers([card[0] for card in cards["GRID"]]), "node")
    lines = [f"GRID,{card[0]},,{','.join(x or '0' for x in card[2:5])}" for card in cards["GRID"]]
    properties = {card[0] for name in cards if _PROPERTY.fullmatch(name) for card in cards[name]}
    lines += [line for name in cards for line in _elements(name, cards[name], labels, properties)]
    content = re.sub(r"(?<=[\d.])D", "E", "\n".join(["BEGIN BULK", *lines, "ENDDATA\n"]))
    raw = from_meshio(read_with(meshio.nastran.read, content.encode(), _EXPORT))
    raw.points = _in_basic_system(raw.points, cards)
    _add_constraints(raw, _constraints(cards, labels), cards["SPCADD"])
    raw.leave_out([name for name in cards if cards[name] and _DISCRETE.fullmatch(name)])
    if control and not end:
        raw.warnings.append("there is no ENDDATA, so the file may be truncated")
    return raw


def _cards(bulk: str) -> list[_Card]:
    """The name and the fields of each card, in free, small or large format, padded with blanks."""
    cards: list[_Card] = []
    for line in filter(str.strip, bulk.upper().expandtabs(8).split("\n")):
        name = (line.partition(",")[0] if "," in line[:72] else line[:8]).strip()
        count = 4 if "*" in name else 8
        if "," in line[:72]:
            fields = line.split(",")[1:]
            if len(fields) == count + 1 and not fields[-1].strip().isdecimal():
                fields.pop()  # the mark of a continuation
        else:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        fields = [field.strip() for field in fields] + [""] * (-len(fields) % count)
        if name.startswith("="):
            raise beyond_reader("replicating cards with '='", _EXPORT)
        if name[:1].isalpha():
            cards.append([name.rstrip("* ")])
        if cards:
            cards[-1] += fields
    return [card + [""] * (13 - len(card)) for card in cards]


def _integers(fields: list[Any]) -> Indices:
    try:
        return np.array(fields, dtype=np.int64)
    except (ValueError, OverflowError) as error:
        raise damaged(f"a card lacks a number: {error}") from error


def _elements(name: str, cards: list[_Card], labels: Labels, properties: set[str]) -> list[str]:
    """Plain lines for the cards of one name, if they are elements of the mesh."""
    shapes = next((shapes for names, shapes in _SHAPES.items() if re.fullmatch(names, name)), None)
    if shapes is None:
        if _OTHER_CELLS.fullmatch(name):
            raise unsupported(repr(name))
        return []
    corners = min(shapes)
    most = max(shapes) if name[-1] in "689D" else corners
    labels.find(_integers([card[2 : 2 + corners] for card in cards]), f"a {name}")
    lines = []
    for number, given, *nodes in cards:
        # Middle nodes are optional, and a blank property is the one with the element's number.
        size = most if all(node.strip("0") for node in nodes[:most]) else corners
        tag = given or (number if number in properties else "0")
        lines.append(",".join([shapes[size], number, tag, *nodes[:size]]))
    return lines


def _in_basic_system(points: NDArray[np.floating], cards: dict[str, list[_Card]]) -> np.ndarray:
    default = next((card[1] for card in cards["GRDSET"]), "")
    numbers = _integers([card[1] or default or 0 for card in cards["GRID"]])
    systems = {
        int(_integers(card[:1])[0]): (kind, card)
        for kind in "RCS"
        for card in cards[f"CORD2{kind}"]
    }
    for number in np.unique(numbers):
        points[numbers == number] = _transform(points[numbers == number], number, systems)
    return points


def _transform(
    points: np.ndarray, number: int, systems: dict[int, tuple[str, _Card]]
) -> np.ndarray:
    """Points of a system, which three points give: its origin, one on z and one in the xz plane."""
    if number == 0:
        return points
    if number not in systems:
        raise beyond_reader(f"coordinate system {number}, which no CORD2 card defines,", _EXPORT)
    others = dict(systems)
    kind, card = others.pop(number)
    with guarded(_EXPORT):
        given = [_nastran_string_to_float(x.replace("D", "E") or "0") for x in card[2:11]]
    origin, on_z, in_xz = _transform(np.reshape(given, (3, 3)), int(card[1] or 0), others)
    z, y = on_z - origin, np.cross(on_z - origin, in_xz - origin)
    if not y.any():
        raise ValueError(f"the three points of coordinate system {number} are in line; move one")
    axes = np.array([np.cross(y, z), y, z])
    r, (theta, phi) = points[:, :1], np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.c_[r * np.c_[np.cos(theta), np.sin(theta)], points[:, 2]]
    elif kind == "S":
        points = r * np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _constraints(cards: dict[str, list[_Card]], labels: Labels) -> _Constraints:
    """The nodes of each set of single-point constraints that have the same components fixed."""
    rows = [[card[0], card[i + 1], card[i]] for card in cards["SPC"] for i in (1, 4) if card[i]]
    sets = defaultdict(list)
    for number, components, *entries in rows + cards["SPC1"]:
        if not components.strip("0"):
            continue  # scalar points
        entries = list(filter(None, entries))
        ranges = [entries[i - 1 : i + 2 : 2] for i, entry in enumerate(entries) if entry == "THRU"]
        nodes = [labels.in_range(*_integers(bounds)) for bounds in ranges]
        beside = {entry for bounds in ranges for entry in (*bounds, "THRU")}
        nodes.append(_integers([entry for entry in entries if entry not in beside]))
        listed = join(nodes)  # it may hold scalar points
        key = number, "".join(sorted(components))
        sets[key].append(labels.find(listed[labels.has(listed)], f"SPC {number}"))
    return {key: join(nodes) for key, nodes in sets.items()}


def _add_constraints(raw: RawMesh, listed: _Constraints, unions: list[_Card]) -> None:
    """Make `spc1_23` the nodes that set 1 constrains in 2 and in 3, on whichever cards."""
    sets = defaultdict(list)
    for (number, components), nodes in listed.items():
        raw.add_node_set(f"spc{number}_{components}", None, nodes)
        sets[number].append((components, nodes))
    for number, *members in unions:
        sets[number] += [pair for member in dict.fromkeys(members) for pair in sets.get(member, [])]
    for number, pairs in sets.items():
        for wanted in dict.fromkeys([*sorted(given for given, _ in pairs), *_USUAL_COMPONENTS]):
            each = (join([nodes for given, nodes in pairs if c in given]) for c in wanted)
            # A line support stays one even if other cards fill the cells beside it.
            subsets = [nodes for given, nodes in pairs if set(wanted) <= set(given)]
            raw.supplements[f"spc{number}_{wanted}"] = [reduce(np.intersect1d, each), *subsets]
