"""The table of formats: choose a reader, and name the source in whatever it has to say."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from pathlib import Path

import meshio

from .abaqus import read_abaqus
from .cleaning import clean
from .dolfin_xml import read_dolfin_xml
from .errors import FROM_MULTIBLOCK, FROM_UNV, WITH_GMSH, WITH_MESHIO, WITH_VTK
from .exodus import read_exodus
from .gmsh import from_gmsh_model, read_gmsh
from .mesh_file import MeshFile
from .nastran import read_nastran
from .raw_mesh import RawMesh
from .through_meshio import from_meshio, read_med, read_medit, read_su2
from .vtk import read_vtk
from .vtu import read_vtu
from .xdmf import read_xdmf

FilePath = str | os.PathLike[str]
#: The last is `gmsh.model`, which is a class.
type MeshSource = FilePath | meshio.Mesh | type
#: Takes a path, and `tag_files` too if the format keeps markers in further files.
type Reader = Callable[..., RawMesh]

#: To add a format, write a module with its reader, and list it here with its suffixes.
_FORMATS: dict[Reader, tuple[str, ...]] = {
    read_gmsh: (".msh",),
    read_abaqus: (".inp",),
    read_nastran: (".bdf", ".nas", ".fem", ".dat"),
    read_exodus: (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    read_med: (".med",),
    read_medit: (".mesh", ".meshb"),
    read_su2: (".su2",),
    read_vtk: (".vtk",),
    read_vtu: (".vtu",),
    read_xdmf: (".xdmf", ".xmf"),
    read_dolfin_xml: (".xml", ".xml.gz"),
}
_READERS = {suffix: reader for reader, suffixes in _FORMATS.items() for suffix in suffixes}
_CONVERSIONS = {
    **dict.fromkeys((".vtp", ".vts", ".vtr", ".vti", ".pvtu", ".vtkhdf"), WITH_VTK),
    ".vtm": FROM_MULTIBLOCK,
    ".unv": FROM_UNV,
}
_ANY_CONVERSION = (
    f"if meshio or Gmsh reads it, {WITH_MESHIO}, or {WITH_GMSH}; either may drop groups in "
    "silence, so check them"
)


def parse_mesh_file(
    source: MeshSource, tags: FilePath | Sequence[FilePath] | None = None
) -> MeshFile:
    """Read a plane mesh and its groups.

    Args:
        source: A file, whose suffix gives the format; a `meshio.Mesh`; or `gmsh.model`.
        tags: Further files, with markers for a mesh in XDMF or DOLFIN XML.

    Returns:
        The mesh, with any warnings for the caller to emit.

    Raises:
        FileNotFoundError: The file, or one that it refers to, is missing.
        ValueError: There is no whole, flat mesh of triangles and quadrilaterals.
        ImportError: The format needs a library that is not installed.
    """
    name = source_name(source)
    tags = [tags] if isinstance(tags, str | os.PathLike) else tags
    for file in tags or []:
        with _naming(os.fspath(file)):
            _check_file(Path(file))
    with _naming(name):
        mesh = clean(_read(source, None if tags is None else [Path(file) for file in tags]))
    return replace(mesh, warnings=[f"{name}: {warning}" for warning in mesh.warnings])


def source_name(source: MeshSource) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if isinstance(source, meshio.Mesh):
        return "the meshio.Mesh"
    if hasattr(source, "getPhysicalGroups"):
        return "the Gmsh model"
    raise TypeError(f"give a path, a meshio.Mesh or gmsh.model, not a {type(source).__name__}")


def _read(source: MeshSource, tag_files: list[Path] | None) -> RawMesh:
    reader: Reader = from_meshio if isinstance(source, meshio.Mesh) else from_gmsh_model
    if isinstance(source, str | os.PathLike):
        reader = _check_file(source := Path(source))
    if "tag_files" in signature(reader).parameters:
        if any(_check_file(file) is not reader for file in tag_files or []):
            raise ValueError("the files of its tags must be in its own format")
        return reader(source, tag_files)
    if tag_files:
        raise ValueError("tags= is for XDMF and DOLFIN XML; other formats hold their own groups")
    return reader(source)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, ImportError) as error:
        raise type(error)(f"{name}: {error}") from error
    except OSError as error:
        raise ValueError(f"{name}: cannot be read ({error}); check its permissions") from error
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _check_file(file: Path) -> Reader:
    """Refuse what is no mesh file, and return the reader for what is."""
    suffixes = ", ".join(_READERS)
    if not file.exists():
        raise FileNotFoundError(f"no such file; check the path (it resolves to {file.resolve()})")
    if file.is_dir():
        raise ValueError(f"this is a directory; give the path of a mesh file ({suffixes})")
    reader = next((_READERS[end] for end in _READERS if file.name.lower().endswith(end)), None)
    if reader is None:
        advice = _CONVERSIONS.get(file.suffix.lower(), _ANY_CONVERSION)
        raise ValueError(
            f"unknown suffix {file.suffix!r} (the known ones are {suffixes}); {advice}"
        )
    with file.open("rb") as stream:
        start = stream.read(100)
    if not start:
        raise ValueError("the file is empty; export the mesh again")
    if start.startswith(b"version ") and b"git-lfs" in start:
        raise ValueError("this is only a Git LFS pointer; fetch the mesh with `git lfs pull`")
    return reader
