"""Text as editors save it, and the numbers in it."""

import codecs
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .raw_mesh import Indices, damaged

UNFINISHED_LINE = (
    "the last line has no line ending, so the file may be truncated; if it is whole, add one"
)


def read_content(path: Path) -> bytes:
    """The bytes of a file with no byte-order mark, and in UTF-8 if it was in UTF-16."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise ValueError("the file is empty; export the mesh again")
    return content


def unix_newlines(text: bytes) -> bytes:
    """The text with every line ending as a line feed."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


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


def line_layout(text: bytes) -> tuple[Indices, Indices]:
    """For each line that is not blank, the index of its first word and its number of words."""
    characters = np.frombuffer(b" " + text, dtype=np.uint8)
    is_space = characters <= ord(" ")
    word_starts = np.flatnonzero(is_space[:-1] & ~is_space[1:]) + 1
    line_of_word = np.searchsorted(np.flatnonzero(characters == ord("\n")), word_starts)
    lengths = np.bincount(line_of_word)
    lengths = lengths[lengths > 0]
    return np.cumsum(lengths) - lengths, lengths
