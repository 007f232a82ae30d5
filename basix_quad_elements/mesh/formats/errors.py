"""What is said of a file that cannot be used. Only `damaged` blames the file."""

import binascii
import gzip
import io
import lzma
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from xml.etree.ElementTree import ParseError

#: Conversions, for files that are valid but beyond the readers.
#: docs/reference/mesh-files.md says for which versions they hold.
WITH_GMSH = "open it with `gmsh.open(path)`, and pass `gmsh.model` to read_mesh"
WITH_GMSH_UNNAMED = f"{WITH_GMSH}; the groups then have their numbers, but no names"
WITH_MESHIO = "pass `meshio.read(path, file_format)` to read_mesh"
WITH_VTK = (
    "in VTK, apply vtkAppendFilter and then vtkStaticCleanUnstructuredGrid, which joins the "
    "pieces and closes any slit, and save a .vtu file with no compression or with ZLib"
)
FROM_MULTIBLOCK = f"join its blocks with vtkCompositeDataGeometryFilter; then, {WITH_VTK}"
FROM_UNV = (
    "I-deas files are not read, and Gmsh silently drops their groups of nodes and all groups in "
    "dataset 2467; export a .med file instead, or, for the cells without those groups, "
    f"{WITH_GMSH}"
)
FROM_FLUENT = (
    "neither meshio nor Gmsh reads the cells of a Fluent mesh; export it for Nastran or Abaqus "
    "instead, or, for the cells without the boundary zones, take their block from "
    f"vtkFLUENTReader; then, {WITH_VTK}"
)
_BROKEN_DATA = (ParseError, EOFError, binascii.Error, gzip.BadGzipFile, lzma.LZMAError, zlib.error)


def damaged(detail: str) -> ValueError:
    """The error for a file that breaks the rules of its format."""
    return ValueError(f"the file is truncated or damaged ({detail}); export or copy it again")


def beyond_reader(what: str, conversion: str) -> ValueError:
    """The error for something that the format allows and the reader does not."""
    return ValueError(f"the file may well be valid, but {what} is not supported; {conversion}")


def unsupported(cell_type: str) -> ValueError:
    """The error for an element that is no vertex, line, triangle or quadrilateral."""
    return ValueError(
        f"unsupported cell type {cell_type}; export a 2D mesh of quadrilaterals and triangles only"
    )


@contextmanager
def guarded(conversion: str) -> Iterator[None]:
    """Silence a library, and turn the many exceptions that it raises into ValueError."""
    try:
        with redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {error}".rstrip(": ")
        if isinstance(error, _BROKEN_DATA) or "truncated" in detail:
            raise damaged(detail) from error
        raise ValueError(
            f"the reader stopped ({detail}); if the file is valid, {conversion}"
        ) from error
