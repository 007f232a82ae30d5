"""Mesh files as plain arrays: serial, with neither DOLFINx nor MPI.

One module for each format turns a file into a `RawMesh`; `cleaning` turns that into a `MeshFile`.
"""

from .mesh_file import Group, MeshFile
from .readers import FilePath, parse_mesh_file, source_name

__all__ = ["FilePath", "Group", "MeshFile", "parse_mesh_file", "source_name"]
