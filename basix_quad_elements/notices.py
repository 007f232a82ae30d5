"""Warnings that point at the user's own line."""

import contextlib
import warnings
from pathlib import Path

import dolfinx

#: Python wants a proper prefix of a file's name. A decorator from contextlib adds a frame.
_LIBRARIES = (
    str(Path(__file__).parent),
    str(Path(dolfinx.__file__).parent),
    contextlib.__file__[:-1],
)


def warn(message: str) -> None:
    """Warn from the first frame outside this package and DOLFINx."""
    warnings.warn(message, skip_file_prefixes=_LIBRARIES)
