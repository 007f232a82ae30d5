"""The node sets, element sets and surfaces of Abaqus input files."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .abaqus_elements import side_number
from .abaqus_keywords import Keyword, fields
from .errors import damaged
from .raw_mesh import NO_CORNER, Indices, Labels, RawGroup, RawMesh, join
from .text import as_integers, parse_numbers
from .topology import Topology, cell_sides, element_dims

_NAME = re.compile(r"[^\d\s,]")


@dataclass(frozen=True)
class LabelSpace:
    """The nodes or the elements of a file.

    Attributes:
        labels: The part's labels: first those in the mesh, in its order, then those left out.
        num_in_mesh: How many of them are in the mesh.
        of_assembly: The labels of the assembly's own reference points, masses and springs.
    """

    labels: Labels
    num_in_mesh: int
    of_assembly: Indices


@dataclass
class _Set:
    """The positions in the file of some nodes or elements, gathered over any number of keywords."""

    name: str
    is_internal: bool
    parts: list[Indices] = field(default_factory=list)
    serves_surface: bool = False
    is_inferred: bool = True


class Sets:
    """The sets of a file. Names ignore case, and the assembly's are apart from the part's."""

    def __init__(
        self, raw: RawMesh, nodes: LabelSpace, elements: LabelSpace, is_shell: NDArray[np.bool_]
    ) -> None:
        """Start with no sets."""
        self._raw, self._corners, self._is_shell = raw, raw.corners(), is_shell
        self._numberings = {"NSET": nodes, "ELSET": elements}
        self._sets: dict[tuple[str, bool, str], _Set] = {}
        self._prefixes = {"ASSEMBLY": "", "INSTANCE": ""}

    def define_with_block(self, keyword: Keyword, kind: str, labels: Indices) -> None:
        """Define the set that an NSET= or ELSET= on a block of nodes or elements names, if any."""
        if name := keyword.parameters.get(kind):
            self._extend(kind, name, keyword, self._find(kind, labels, keyword.in_assembly, name))

    def add_groups(self, keywords: list[Keyword]) -> None:
        """Read the sets and surfaces, and add a group to the mesh for each."""
        # CalculiX lets a later keyword extend a surface.
        surfaces: dict[tuple[str, bool, str], list[Keyword]] = defaultdict(list)
        for keyword in keywords:
            if keyword.name in self._prefixes:
                self._prefixes[keyword.name] = keyword.parameters.get("NAME", "") + "."
            elif (kind := keyword.name) in self._numberings:
                self._extend(kind, keyword.required(kind), keyword, self._set_members(keyword))
            elif keyword.name == "SURFACE":
                kind = keyword.parameters.get("TYPE", "ELEMENT").upper()
                surfaces[kind, keyword.in_assembly, keyword.required("NAME").upper()] += [keyword]
        for (kind, in_assembly, key), definitions in surfaces.items():
            name = definitions[0].required("NAME")
            is_shadowed = not in_assembly and (kind, True, key) in surfaces
            self._add_surface(self._prefixes["INSTANCE"] * is_shadowed + name, kind, definitions)

        for (kind, in_assembly, key), found in self._sets.items():
            members = join(found.parts)
            kept = members[members < self._numberings[kind].num_in_mesh]
            if (found.is_internal and found.serves_surface) or len(kept) == 0 < len(members):
                continue
            is_shadowed = not in_assembly and (kind, True, key) in self._sets
            name = self._prefixes["INSTANCE"] * is_shadowed + found.name
            if kind == "NSET":
                self._raw.add_node_set(name, None, kept, found.is_inferred)
            else:
                self._raw.groups.append(RawGroup(name, None, kept, is_inferred=found.is_inferred))

    def _extend(self, kind: str, name: str, keyword: Keyword, members: Indices) -> None:
        new = _Set(name, "INTERNAL" in keyword.parameters)
        found = self._sets.setdefault((kind, keyword.in_assembly, name.upper()), new)
        found.parts.append(members)
        found.is_inferred &= _is_outside_instance(keyword) and not _NAME.search(keyword.data)

    def _find(self, kind: str, labels: Indices, in_assembly: bool, user: str) -> Indices:
        """The positions of labels. The assembly's own come out as one position past the mesh.

        To Abaqus a bare label in the assembly is the assembly's own. Where the assembly has no such
        label, it can only mean the one instance.
        """
        numbering = self._numberings[kind]
        is_own = np.isin(labels, numbering.of_assembly) & in_assembly
        if is_own.any() and is_own.all():
            return np.array([numbering.num_in_mesh])
        if is_own.any():
            self._raw.warnings.append(
                f"{user} names no instance, and was taken to mean the part's {labels[is_own][0]} "
                "and not the assembly's own; add INSTANCE= to it"
            )
        if kind == "NSET" and not (is_known := numbering.labels.has(labels)).all():
            self._raw.warnings.append(
                f"passed over undefined node {labels[~is_known][0]} in {user}"
            )
            labels = labels[is_known]
        return numbering.labels.find(labels, user)

    def _set_members(self, keyword: Keyword) -> Indices:
        kind = keyword.name
        user = f"set {keyword.required(kind)!r}"
        if kind == "NSET" and (source := keyword.parameters.get("ELSET")):
            corners = self._corners[self._in_mesh("ELSET", source, keyword)]
            return corners[corners != NO_CORNER]
        if _NAME.search(keyword.data):
            return join([self._look_up(kind, entry, keyword) for entry in fields(keyword.data)])
        if "GENERATE" not in keyword.parameters:
            labels = as_integers(parse_numbers(keyword.numeric_data()))
            return self._find(kind, labels, _is_outside_instance(keyword), user)
        ranges = [list(map(int, fields(line))) for line in keyword.data.splitlines()]
        if any(len(numbers) not in (0, 2, 3) or 0 in numbers[2:] for numbers in ranges):
            raise damaged(f"{user} has a range that is not 'first, last, step'")
        numbering = self._numberings[kind]
        labels = join([numbering.labels.in_range(*numbers) for numbers in ranges if numbers])
        return self._find(kind, labels, _is_outside_instance(keyword), user)

    def _look_up(self, kind: str, entry: str, keyword: Keyword) -> Indices:
        """The members that a label or the name of a set stands for."""
        key = entry.upper().removeprefix(self._prefixes["ASSEMBLY"].upper())
        local = key.removeprefix(self._prefixes["INSTANCE"].upper())
        in_assembly = _is_outside_instance(keyword) and local == key
        if local.isdecimal():
            return self._find(kind, np.array([int(local)]), in_assembly, f"a *{keyword.name}")
        found = self._sets.get((kind, in_assembly, local)) or self._sets.get((kind, False, local))
        if found is None:
            raise ValueError(f"a *{keyword.name} refers to the undefined set {entry!r}; define it")
        found.serves_surface |= keyword.name == "SURFACE"
        return join(found.parts)

    def _in_mesh(self, kind: str, entry: str, keyword: Keyword) -> Indices:
        members = self._look_up(kind, entry, keyword)
        return members[members < self._numberings[kind].num_in_mesh]

    def _add_surface(self, name: str, kind: str, definitions: list[Keyword]) -> None:
        lines = [(k, row) for k in definitions for row in map(fields, k.data.splitlines()) if row]
        is_derived = any({"COMBINE", "CROP"} & k.parameters.keys() for k in definitions)
        if kind == "NODE":
            nodes = [self._in_mesh("NSET", row[0], keyword) for keyword, row in lines]
            self._raw.add_node_set(name, None, join(nodes))
        elif kind == "ELEMENT" and not is_derived:
            by_face = defaultdict(list)
            for keyword, (entry, *face) in lines:
                by_face["".join(face[:1]).upper()].append(self._in_mesh("ELSET", entry, keyword))
            faces = [self._faces(join(elements), face) for face, elements in by_face.items()]
            unlisted = ("S1", "S2") if self._is_shell.any() else ("S5", "S6", "SP", "SN")
            is_inferred = not by_face.keys().isdisjoint(("", "EDGE", *unlisted))
            self._raw.groups.append(RawGroup(name, None, join(faces), is_inferred=is_inferred))
        else:
            self._raw.warnings.append(
                f"ignored surface {name!r}; define it by nodes or by element faces"
            )

    def _faces(self, elements: Indices, face: str) -> Indices:
        """The elements that stand for a face of some others."""
        is_cell = element_dims(self._corners[elements]) == 2
        found = [] if face.startswith("END") else [elements[~is_cell]]
        for is_shell in (False, True):
            if not (cells := elements[is_cell & (self._is_shell[elements] == is_shell)]).size:
                continue
            sides = cell_sides(self._corners[cells])
            if face == "EDGE" or not (face or is_shell):
                pairs = sides[sides[..., 0] != NO_CORNER]
                found.append(self._raw.add_elements("line", pairs[self._topology.are_outer(pairs)]))
            elif not face or (side := side_number(face, is_shell)) is None:
                found.append(cells)
            elif (sides[:, side] == NO_CORNER).any():
                raise ValueError(f"a surface names face {face} of a triangle, which has none")
            else:
                found.append(self._raw.add_elements("line", sides[:, side]))
        return join(found)

    @cached_property
    def _topology(self) -> Topology:
        return Topology(self._corners, len(self._raw.points))


def _is_outside_instance(keyword: Keyword) -> bool:
    return keyword.in_assembly and "INSTANCE" not in keyword.parameters
