"""Text as editors save it, and the numbers in it."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .errors import damaged
from .raw_mesh import Indices

UNFINISHED_LINE = (
    "the last line has no line ending, so the file may be truncated; if it is whole, add one"
)


def read_content(path: Path, strip: bool = True) -> bytes:
    """The bytes of a file with no byte-order mark, and in UTF-8 if it was in UTF-16."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if strip and not (content := content.lstrip()):
        raise ValueError("the file is empty; export the mesh again")
    return content


def read_text(path: Path, strip: bool = True) -> str:
    """The text of a file in any usual encoding, with line feeds."""
    return decode(unix_newlines(read_content(path, strip)))


@dataclass(frozen=True)
class Includes:
    """How a format includes one file in another.

    Attributes:
        statement: Matches the whole of a statement.
        name_in: Gives the name of the file that a match includes.
    """

    statement: re.Pattern[str]
    name_in: Callable[[re.Match[str]], str]

    def expand(self, text: str, *parents: Path) -> str:
        """Replace each statement by its file. The text is that of the last of a chain of files."""
        return self.statement.sub(lambda found: self.read(self.name_in(found), *parents), text)

    def read(self, name: str, *parents: Path) -> str:
        """The expanded text of a file that the last of a chain of files includes."""
        for parent in reversed(parents):
            if (path := parent.parent / name.replace("\\", "/")).is_file():
                if any(map(path.samefile, parents)):
                    raise ValueError(f"{path.name} includes itself; remove that line")
                return self.expand(read_text(path, strip=False), *parents, path) + "\n"
        raise FileNotFoundError(f"the included file {name} is missing; keep the files together")


def unix_newlines(text: bytes) -> bytes:
    """The text with every line ending as a line feed, and without DOS's end-of-file mark."""
    return text.removesuffix(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decode(text: bytes) -> str:
    """Decode UTF-8 or, failing that, the Western Windows code page."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def parse_numbers(text: bytes) -> NDArray[np.float64]:
    """The numbers in a text that holds only numbers and white space."""
    try:
        return np.array(text.split(), dtype=np.float64)
    except ValueError as error:
        raise damaged(str(error)[:100]) from error


def is_whole(numbers: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Whether each number is exactly an integer."""
    return (np.abs(numbers) < 2**53) & (numbers == np.round(numbers))


def as_integers(numbers: NDArray[np.float64]) -> Indices:
    """Numbers that the format requires to be whole."""
    if (others := numbers[~is_whole(numbers)]).size:
        raise damaged(f"{others[0]} stands where an integer should")
    return numbers.astype(np.int64)


def word_starts(text: bytes) -> Indices:
    """The position of each word."""
    is_space = np.frombuffer(b" " + text, dtype=np.uint8) <= ord(" ")
    return np.flatnonzero(is_space[:-1] & ~is_space[1:])


def words_by_line(text: bytes) -> tuple[Indices, Indices]:
    """For each line that is not blank, the index of its first word and its number of words."""
    line_ends = np.flatnonzero(np.frombuffer(text, dtype=np.uint8) == ord("\n"))
    line_of_word = np.searchsorted(line_ends, word_starts(text))
    lengths = np.bincount(line_of_word)
    lengths = lengths[lengths > 0]
    return np.cumsum(lengths) - lengths, lengths
