"""Write functions on any number of ranks, and read them on any other."""

import os
from math import isfinite
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from ufl.core.expr import Expr

from basix_quad_elements.io.checkpoints import functions, meshes, tags
from basix_quad_elements.io.checkpoints.archive import (
    Archive,
    blamed_on,
    broadcast,
    load,
    require_h5py,
    save,
)
from basix_quad_elements.io.checkpoints.elements import check_descriptions, describe
from basix_quad_elements.io.checkpoints.mesh_checks import check_stored_mesh
from basix_quad_elements.io.checkpoints.numbering import Numbering
from basix_quad_elements.io.fields import (
    Fields,
    checked_time,
    in_one_order,
    mesh_of_fields,
    named_fields,
)
from basix_quad_elements.mesh.checks import check_geometry
from basix_quad_elements.mesh.record import keep_tags, with_own_tags
from basix_quad_elements.mesh.tags import check_tags
from basix_quad_elements.notices import prefixed
from basix_quad_elements.parallel import shared_errors


class Checkpoint(dict[str, fem.Function]):
    """The functions of a checkpoint by name, in the order in which they were written.

    Attributes:
        mesh: Their mesh.
        data: The mesh with its tags and groups, as `read_mesh` gives them.
        t: The time that was written with them, or None.
    """

    def __init__(self, named: dict[str, fem.Function], data: MeshData, t: float | None) -> None:
        super().__init__(named)
        self.mesh, self.data, self.t = data.mesh, data, t

    def __missing__(self, name: str) -> NoReturn:
        known = ", ".join(map(repr, self)) or "none"
        raise KeyError(f"the checkpoint has no field named {name!r}; it has {known}")


def write_checkpoint(
    path: str | os.PathLike[str],
    fields: Fields,
    t: float | None = None,
    *,
    data: MeshData | None = None,
) -> None:
    """Save functions with their mesh and its tags, for `read_checkpoint`. Collective.

    Args:
        path: An HDF5 file, which is replaced whole or not at all. Only rank 0 opens it.
        fields: A function, a list of functions, or a dictionary of names and functions.
        t: A time to keep with them.
        data: The mesh with the tags to save. By default, those that `read_mesh`, `refine` or
            `read_checkpoint` returned with it.

    Raises:
        TypeError: A field is not a Function, or `data` is not a MeshData.
        ValueError: The fields and `data` are not of one mesh, two fields share a name, the time is
            not finite, or the contents are past the format's limits.
        NotImplementedError: An element is neither this package's, nor Lagrange, nor DG.
        ImportError: h5py is not installed.
        OSError: The file cannot be written. An earlier one is then left as it was.

    Example:
        >>> bqe.write_checkpoint("plate.h5", {"w": w}, t=0.5)
    """
    path, named = Path(path), named_fields(fields)
    data = _mesh_data(named, data)
    comm = data.mesh.comm
    require_h5py(comm)
    with shared_errors(comm):
        t = checked_time(t, path)
        check_geometry(data.mesh.ufl_domain())
        check_tags(data)
        with prefixed(f"cannot write {path}:"):
            check_descriptions(describe(u.ufl_element()) for u in named.values())

    archive, numbering = Archive({"time": t}), Numbering(data.mesh)
    meshes.store_mesh(archive, numbering, data)
    tags.store_tags(archive, numbering, data)
    functions.store_functions(archive, numbering, in_one_order(comm, named))
    with shared_errors(comm):
        if comm.rank == 0:
            with prefixed(f"cannot write {path}:"):
                _check_contents(archive)
                save(archive, path)


def read_checkpoint(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Checkpoint:
    """Read what `write_checkpoint` saved, on any number of ranks. Collective.

    Args:
        path: The file, which only rank 0 opens.
        comm: The ranks to distribute the mesh over.

    Returns:
        A dictionary of the functions by name. Its `.mesh` is their mesh, its `.data` has that mesh
        with its tags as `read_mesh` gives them, and its `.t` is the time.

    Raises:
        ValueError: The file is truncated, damaged, no checkpoint, of a later format, or past
            the limits of docs/reference/checkpoints.md.
        ImportError: h5py is not installed.
        OSError: The file cannot be opened.

    Example:
        >>> bqe.write_checkpoint("plate.h5", {"w": w}, t=0.5)
        >>> saved = bqe.read_checkpoint("plate.h5", MPI.COMM_WORLD)
        >>> list(saved), saved.t
        (['w'], 0.5)
        >>> np.allclose(bqe.evaluate(saved["w"], [[0.3, 0.4]]), bqe.evaluate(w, [[0.3, 0.4]]))
        True
    """
    require_h5py(comm)
    archive = Archive()
    with shared_errors(comm):
        if comm.rank == 0:
            # Every fault is found on one rank, before the others build on the contents.
            archive = load(Path(path))
            with blamed_on(Path(path)):
                _check_contents(archive)
    archive = broadcast(comm, archive)
    data = keep_tags(tags.restore_tags(archive, meshes.restore_mesh(archive, comm)))
    return Checkpoint(functions.restore_functions(archive, data.mesh), data, archive.header["time"])


def _mesh_data(named: dict[str, Expr], data: MeshData | None) -> MeshData:
    """The fields' mesh, with the tags to save."""
    for name, field in named.items():
        if not isinstance(field, fem.Function):
            raise TypeError(
                f"a checkpoint holds Functions, but {name!r} is of type {type(field).__name__}; "
                "interpolate an expression first, and take a part of a mixed function as z.sub(i)"
            )
    if data is None and not named:
        raise ValueError("there are no fields to write; to save a mesh alone, pass it as data=")
    if data is None:
        return with_own_tags(mesh_of_fields(named.values()))
    if not isinstance(data, MeshData):
        raise TypeError(f"data must be a MeshData, such as bqe.read_mesh returns, got {data!r}")
    if named and mesh_of_fields(named.values()).ufl_domain() != data.mesh.ufl_domain():
        raise ValueError("data is that of another mesh than the one that the fields live on")
    return data


def _check_contents(archive: Archive) -> None:
    """The one test of what is read and of what is written, so that the two cannot differ."""
    t = archive.header["time"]
    if t is not None and not (type(t) in (float, int) and isfinite(t)):
        raise ValueError("its time is not a finite number")
    edges = check_stored_mesh(archive)
    tags.check_stored_tags(archive, edges)
    functions.check_stored_functions(archive)
