"""The entry point: choose a reader, and name the file in whatever it has to say."""

import os
from dataclasses import replace
from pathlib import Path

from .abaqus import read_abaqus
from .cleaning import clean
from .gmsh import read_gmsh
from .mesh_file import MeshFile
from .vtk import read_vtk, read_vtu
from .xdmf import read_xdmf

_READERS = {
    ".msh": read_gmsh,
    ".inp": read_abaqus,
    ".vtk": read_vtk,
    ".vtu": read_vtu,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
}


def parse_mesh_file(path: str | os.PathLike[str]) -> MeshFile:
    """Read a plane mesh and its groups from a Gmsh, Abaqus, VTK, VTU or XDMF file.

    Args:
        path: The file. Its suffix, in either case, gives the format.

    Returns:
        The mesh, with any warnings for the caller to emit.

    Raises:
        FileNotFoundError: The file, or one that it refers to, is missing.
        ValueError: The file does not hold a whole, plane mesh of triangles and quadrilaterals.
        ImportError: The file is XDMF and h5py is not installed.
    """
    file = Path(path)
    try:
        _check_file(file)
        mesh = clean(_READERS[file.suffix.lower()](file))
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{file}: {error}") from error
    except OSError as error:
        raise ValueError(f"{file}: cannot be read ({error}); check its permissions") from error
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    return replace(mesh, warnings=[f"{file}: {warning}" for warning in mesh.warnings])


def _check_file(file: Path) -> None:
    suffixes = ", ".join(_READERS)
    if not file.exists():
        raise FileNotFoundError(f"no such file; check the path (it resolves to {file.resolve()})")
    if file.is_dir():
        raise ValueError(f"this is a directory; give the path of a mesh file ({suffixes})")
    if file.suffix.lower() not in _READERS:
        raise ValueError(f"unknown suffix {file.suffix!r}; save the mesh as one of {suffixes}")
    if file.stat().st_size == 0:
        raise ValueError("the file is empty; export the mesh again")
