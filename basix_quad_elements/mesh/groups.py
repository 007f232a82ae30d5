"""The groups of a mesh, by name."""

from typing import NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from numpy.typing import NDArray

from basix_quad_elements.mesh.parts import boundary_edges
from basix_quad_elements.mesh.tags import NamedTag, tags_in

_ENTITIES = ("vertices", "edges", "cells")


class NamedGroups(dict[str, PhysicalGroup]):
    """Groups by name. An unknown name lists the known ones."""

    def __missing__(self, name: str) -> NoReturn:
        known = ", ".join(map(repr, self)) or "no named groups"
        raise KeyError(f"the mesh has no group named {name!r}; it has {known}")


def group(data: MeshData, *names: str | int, dim: int = 1) -> NDArray[np.int32]:
    """The edges, cells or vertices on this rank that are in any of some groups. Collective.

    Args:
        data: The result of `read_mesh`, of `refine` or of DOLFINx's Gmsh reader.
        names: Names or tags. A name that no such group has may be a tag in digits, or, for edges,
            ``"all"``: the whole boundary.
        dim: 1 for edges, 2 for cells, 0 for vertices.

    Returns:
        Their indices, in rising order.

    Raises:
        KeyError: The mesh has no such group.
        TypeError: A name is neither a string nor an integer.
        ValueError: The group has no members of that dimension, or `dim` is none of the three.

    Example:
        >>> data = bqe.read_mesh("demos/meshes/plate_with_hole.msh")
        >>> V = fem.functionspace(data.mesh, bqe.zienkiewicz_element(data.mesh.basix_cell()))
        >>> bc = bqe.clamped(V, bqe.group(data, "all"))
        >>> bqe.group(data, "all").dtype
        dtype('int32')
    """
    if dim not in (0, 1, 2):
        raise ValueError(f"dim must be 0 (vertices), 1 (edges) or 2 (cells), got {dim!r}")
    members = [_members(data, name, dim) for name in names]
    return np.unique(np.concatenate([np.zeros(0, np.int32), *members]))


def _members(data: MeshData, name: str | int, dim: int) -> NDArray[np.int32]:
    # DOLFINx's reader keeps a plane mesh's vertices in `ridge_tags`, so go by the dimension.
    tags = next((tags for tags in tags_in(data) if tags.dim == dim), None)
    numbers = _numbers(data.physical_groups.get(name))
    if dim in numbers:
        tag = numbers[dim]
    elif name == "all" and dim == 1:
        return boundary_edges(data.mesh)
    elif numbers:
        others = " and ".join(_ENTITIES[other] for other in numbers)
        raise ValueError(f"{name!r} is not a group of {_ENTITIES[dim]}, but of {others}")
    elif isinstance(name, int | np.integer) or (isinstance(name, str) and name.isdecimal()):
        tag = int(name) if isinstance(name, str) else name
    elif isinstance(name, str):
        NamedGroups(data.physical_groups).__missing__(name)
    else:
        raise TypeError(f"give each group's name or tag as an argument of its own, not {name!r}")

    found = np.zeros(0, np.int32) if tags is None else tags.find(tag)
    if not data.mesh.comm.allreduce(len(found) > 0, MPI.LOR):
        raise ValueError(f"the mesh has no {_ENTITIES[dim]} in group {name!r}")
    return found


def _numbers(named: PhysicalGroup | None) -> dict[int, int]:
    """A name's tag in each dimension that it serves."""
    if named is None:
        return {}
    return named.tag.by_dim if isinstance(named.tag, NamedTag) else {named.dim: named.tag}
