"""The sections of a Gmsh file, and the two that say what its physical groups are."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .errors import FROM_FLUENT, WITH_GMSH, WITH_GMSH_UNNAMED, beyond_reader, damaged
from .raw_mesh import Indices
from .text import as_integers, decode, parse_numbers, unix_newlines

_HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])")
_OPENING = re.compile(rb"(?<![^\s])\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+(?:"(.*)"|(\S.*?))\s*?$', re.MULTILINE)


@dataclass(frozen=True)
class Sections:
    """A Gmsh file cut into sections.

    Attributes:
        version: The major version of the format, 2 or 4.
        is_binary: Whether nodes, elements and entities are stored in binary.
        size_bytes: The width of a count in a binary file of version 4.
        bodies: What lies between `$Name` and `$EndName`, by name.
    """

    version: int
    is_binary: bool
    size_bytes: int
    bodies: dict[str, bytes]


class Numbers:
    """The numbers in a section of a version 4 file, ASCII or binary, taken in turn."""

    def __init__(self, sections: Sections, name: str) -> None:
        """Start at the top of the named section."""
        self._name = name
        self._body = sections.bodies[name]
        self._parsed = None if sections.is_binary else parse_numbers(self._body)
        self._size_type = f"i{sections.size_bytes}"
        self._position = 0

    def floats(self, count: int) -> NDArray[np.float64]:
        """The next values of type double."""
        return self._take(count, "f8")

    def ints(self, count: int) -> Indices:
        """The next values of type int."""
        return as_integers(self._take(count, "i4"))

    def sizes(self, count: int) -> Indices:
        """The next values of type size_t."""
        return as_integers(self._take(count, self._size_type))

    def counted_ints(self) -> Indices:
        """A list of ints that its length precedes."""
        return self.ints(self.sizes(1).item())

    def check_finished(self) -> None:
        """Refuse a section that holds more than it declares."""
        end = len(self._body.rstrip()) if self._parsed is None else len(self._parsed)
        if self._position < end:
            raise damaged(f"${self._name} is longer than it declares")

    def _take(self, count: int, dtype: str) -> NDArray[np.float64]:
        start = self._position
        if self._parsed is None:
            self._position += count * np.dtype(dtype).itemsize
            if start <= self._position <= len(self._body):
                return np.frombuffer(self._body, dtype, count, start).astype(np.float64)
        else:
            self._position += count
            if start <= self._position <= len(self._parsed):
                return self._parsed[start : self._position]
        raise damaged(f"${self._name} is shorter than it declares")


def split_sections(content: bytes) -> Sections:
    """Cut a file into its sections, each of which must be closed."""
    header = _HEADER.search(content)
    if header is None:
        if content.startswith(b"$NOD"):
            raise beyond_reader("Gmsh format 1", WITH_GMSH_UNNAMED)
        if b"$MeshFormat".startswith(content[:11]):
            raise damaged("$MeshFormat is incomplete")
        is_fluent = content.lstrip().startswith(b"(")
        advice = FROM_FLUENT if is_fluent else "export the mesh in another format, such as .mesh"
        raise ValueError(f"there is no $MeshFormat, so this is not a Gmsh file; {advice}")
    version, is_binary = header[1].decode(), header[2] == b"1"
    if version != "4.1" and not version.startswith("2"):
        raise beyond_reader(f"Gmsh format {version}", WITH_GMSH)
    if is_binary and b"\n\0\0\0\1" in content[header.end() : header.end() + 8]:
        raise beyond_reader("big-endian data", WITH_GMSH)
    content = (content if is_binary else unix_newlines(content)) + b"\n"

    bodies: dict[str, bytes] = {}
    position = 0
    while opening := _OPENING.search(content, position):
        name, closing = opening[1].decode(), b"$End" + opening[1]
        end = content.find(closing, opening.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        if name in bodies and name in ("Nodes", "Elements"):
            raise beyond_reader(f"a second ${name} section", WITH_GMSH)
        bodies[name] = content[opening.end() : end]
        position = end + len(closing)
    return Sections(int(version[0]), is_binary, int(header[3]), bodies)


def physical_names(sections: Sections) -> dict[tuple[int, int], str]:
    """The names of the physical groups, by dimension and tag."""
    text = decode(sections.bodies.get("PhysicalNames", b"0"))
    if re.search(r'\n[ \t]*\d+[ \t]+"', text):
        raise beyond_reader(
            "a physical name with no dimension, as in format 2.0,", WITH_GMSH_UNNAMED
        )
    entries = _NAME.findall(text)
    if text.split()[:1] != [str(len(entries))]:
        raise damaged("$PhysicalNames does not hold as many names as it declares")
    return {(int(dim), int(tag)): a or b for dim, tag, a, b in entries if a or b}


def entity_tags(sections: Sections) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity of a version 4 file, by its dimension and number."""
    if "Entities" not in sections.bodies:
        return {}
    numbers = Numbers(sections, "Entities")
    tags = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            entity = numbers.ints(1).item()
            numbers.floats(3 if dim == 0 else 6)  # the position or the bounding box
            tags[dim, entity] = numbers.counted_ints().tolist()
            if dim > 0:
                numbers.counted_ints()  # the bounding entities
    numbers.check_finished()
    return tags
