"""Messages: warnings at the user's own line, errors with their context, missing libraries."""

import contextlib
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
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


@contextlib.contextmanager
def prefixed(context: str) -> Iterator[None]:
    """Put some words, such as a file's name, before a ValueError from the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{context} {error}") from error


def require_library(module: str, extra: str, need: str) -> None:
    """Say what needs an optional library, and which extra installs it, if it is missing."""
    if find_spec(module) is None:
        raise ImportError(f'{need}: pip install "basix-quad-elements[{extra}]"')
