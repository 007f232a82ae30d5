"""The node sets, element sets and surfaces of Abaqus input files."""

import re
from dataclasses import dataclass, field

import numpy as np

from .abaqus_keywords import Keyword, fields
from .raw_mesh import NO_CORNER, Indices, Labels, RawGroup, RawMesh, damaged, join
from .text import as_integers, parse_numbers
from .topology import cell_sides, element_dims

_SIDE = re.compile(r"[SE]([1-4])")


@dataclass
class _Set:
    """The positions in the file of some nodes or elements, gathered over any number of keywords."""

    name: str
    is_internal: bool
    parts: list[Indices] = field(default_factory=list)
    serves_surface: bool = False


class Sets:
    """The sets of a file. Names ignore case, and the assembly's are apart from the part's."""

    def __init__(self, nodes: Labels, elements: Labels) -> None:
        """Start with no sets."""
        self._labels = {"NSET": nodes, "ELSET": elements}
        self._sets: dict[tuple[str, bool, str], _Set] = {}
        self._instance = ""

    def define_with_block(self, keyword: Keyword, kind: str, labels: Indices) -> None:
        """Define the set that an NSET= or ELSET= on a block of nodes or elements names, if any."""
        if name := keyword.parameters.get(kind):
            self._open(kind, name, keyword).parts.append(self._labels[kind].find(labels, name))

    def add_groups(self, raw: RawMesh, keywords: list[Keyword]) -> None:
        """Read the sets and surfaces, and add a group to `raw` for each."""
        for keyword in keywords:
            if keyword.name == "INSTANCE":
                self._instance = keyword.required("NAME")
            elif keyword.name in self._labels:
                parts = self._set_members(keyword, raw)
                self._open(keyword.name, keyword.required(keyword.name), keyword).parts += parts
        corners = raw.corners()
        for keyword in keywords:
            if keyword.name == "SURFACE":
                self._add_surface(keyword, raw, corners)

        for (kind, in_assembly, key), found in self._sets.items():
            members = join(found.parts)
            if found.is_internal and found.serves_surface:
                continue
            is_shadowed = not in_assembly and (kind, True, key) in self._sets
            name = f"{self._instance}.{found.name}" if is_shadowed else found.name
            if kind == "NSET":
                members = raw.add_elements("vertex", members[:, None])
            raw.groups.append(RawGroup(name, None, members, is_node_set=kind == "NSET"))

    def _open(self, kind: str, name: str, keyword: Keyword) -> _Set:
        new = _Set(name, "INTERNAL" in keyword.parameters)
        return self._sets.setdefault((kind, keyword.in_assembly, name.upper()), new)

    def _set_members(self, keyword: Keyword, raw: RawMesh) -> list[Indices]:
        kind = keyword.name
        user = f"set {keyword.required(kind)!r}"
        if kind == "NSET" and (source := keyword.parameters.get("ELSET")):
            corners = raw.corners()[self._look_up("ELSET", source, keyword)]
            return [corners[corners != NO_CORNER]]
        if re.search(r"[^\d\s,]", keyword.data):
            return [self._look_up(kind, entry, keyword) for entry in fields(keyword.data)]
        if _is_outside_instance(keyword):
            return []  # reference points, which are no part of the mesh
        if "GENERATE" not in keyword.parameters:
            labels = as_integers(parse_numbers(keyword.numeric_data()))
            return [self._labels[kind].find(labels, user)]
        ranges = [list(map(int, fields(line))) for line in keyword.data.splitlines()]
        if any(len(numbers) not in (0, 2, 3) or 0 in numbers[2:] for numbers in ranges):
            raise damaged(f"{user} has a range that is not 'first, last, step'")
        return [self._labels[kind].find_range(*numbers) for numbers in ranges if numbers]

    def _look_up(self, kind: str, entry: str, keyword: Keyword) -> Indices:
        """The members that a label or the name of a set stands for."""
        key = entry.upper()
        local = key.removeprefix(f"{self._instance.upper()}.")
        in_assembly = _is_outside_instance(keyword) and local == key
        if local.isdecimal():
            labels = np.array([] if in_assembly else [int(local)])
            return self._labels[kind].find(labels, f"a *{keyword.name}")
        found = self._sets.get((kind, in_assembly, local))
        if found is None:
            raise damaged(f"a *{keyword.name} refers to the undefined set {entry!r}")
        found.serves_surface |= keyword.name == "SURFACE"
        return join(found.parts)

    def _add_surface(self, keyword: Keyword, raw: RawMesh, corners: Indices) -> None:
        name = keyword.required("NAME")
        kind = keyword.parameters.get("TYPE", "ELEMENT").upper()
        lines = [entries for line in keyword.data.splitlines() if (entries := fields(line))]
        if kind == "NODE":
            nodes = join([self._look_up("NSET", entries[0], keyword) for entries in lines])
            vertices = raw.add_elements("vertex", nodes[:, None])
            raw.groups.append(RawGroup(name, None, vertices, is_node_set=True))
        elif kind == "ELEMENT" and all(len(entries) == 2 for entries in lines):
            faces = [
                _faces(raw, corners, self._look_up("ELSET", entry, keyword), face.upper())
                for entry, face in lines
            ]
            raw.groups.append(RawGroup(name, None, join(faces)))
        else:
            raw.warnings.append(f"ignored surface {name!r}; define it by nodes or by element faces")


def _is_outside_instance(keyword: Keyword) -> bool:
    return keyword.in_assembly and "INSTANCE" not in keyword.parameters


def _faces(raw: RawMesh, corners: Indices, elements: Indices, face: str) -> Indices:
    """The elements that stand for a face: side k of a cell runs from corner k to the next."""
    if face in ("SPOS", "SNEG"):
        return elements
    if side := _SIDE.fullmatch(face):
        lines = cell_sides(corners[elements])[:, int(side[1]) - 1]
        if (lines != NO_CORNER).all() and (element_dims(corners[elements]) == 2).all():
            return raw.add_elements("line", lines)
    raise damaged(f"a surface names face {face} of an element that has no such face")
