"""Calling meshio's readers so that they print nothing and fail in one way.

`meshio.read` is avoided because it exits the process when a file is unreadable.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio

from .raw_mesh import damaged, unsupported


@contextmanager
def guarded() -> Iterator[None]:
    """Silence meshio, and turn the many exceptions that bad input raises into ValueError."""
    printed = io.StringIO()
    try:
        with redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except FileNotFoundError:
        raise
    except Exception as error:
        _refuse_skipped_cells(str(error))
        raise damaged(f"meshio raised {type(error).__name__}: {error}".rstrip(": ")) from error
    _refuse_skipped_cells(printed.getvalue())


def read_with(reader: Callable[[str], meshio.Mesh], content: bytes) -> meshio.Mesh:
    """Run a meshio reader, which needs a file on disk, on the given content."""
    with TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh"
        copy.write_bytes(content)
        with guarded():
            return reader(str(copy))


def _refuse_skipped_cells(message: str) -> None:
    if "cannot handle" in message:
        number = re.search(r"types?\s+(\d+)", message)
        raise unsupported(f"(VTK type {number[1]})" if number else "(pixel, strip or poly-line)")
