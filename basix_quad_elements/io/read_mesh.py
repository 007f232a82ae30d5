"""Read a mesh on one rank and distribute it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import default_real_type
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh

from basix_quad_elements.mesh.building import build_mesh
from basix_quad_elements.mesh.checks import check_new_mesh
from basix_quad_elements.mesh.formats import readers
from basix_quad_elements.mesh.formats.mesh_file import Group, MeshFile
from basix_quad_elements.mesh.groups import NamedGroups
from basix_quad_elements.mesh.midside_nodes import set_edge_middles
from basix_quad_elements.mesh.record import keep_tags
from basix_quad_elements.mesh.refinement.refine import split_into_quadrilaterals
from basix_quad_elements.mesh.tags import (
    ALIAS,
    ALIAS_LIMIT,
    GroupTags,
    NamedTag,
    distribute_rows,
    distribute_tags,
)
from basix_quad_elements.notices import prefixed, warn
from basix_quad_elements.parallel import shared_errors
from basix_quad_elements.shapes.cells import CELLS
from basix_quad_elements.shapes.quality import require_convex

_TAG_NAMES = ("peak_tags", "facet_tags", "cell_tags")


def read_mesh(
    path: readers.MeshSource,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    split: bool = False,
    tags: readers.FilePath | Sequence[readers.FilePath] | None = None,
) -> MeshData:
    """Read a flat mesh of quadrilaterals, triangles or both, with its groups. Collective.

    Args:
        path: A mesh file, a `meshio.Mesh`, or `gmsh.model`. Only rank 0 looks at it.
        comm: The ranks to distribute the mesh over.
        split: Cut every cell at its edge midpoints, which leaves only quadrilaterals.
        tags: For XDMF and DOLFIN XML, one or more further files that hold the mesh's markers.

    Returns:
        What DOLFINx's Gmsh reader does: `.mesh`; `.cell_tags`, `.facet_tags` and, for vertices,
        `.ridge_tags` and `.peak_tags`, each None if the file has none; and `.physical_groups`.

    Raises:
        FileNotFoundError: The file, or one that it refers to, is missing.
        ValueError: The file is damaged or of an unknown format, or holds no flat, conforming mesh
            of convex cells.
        TypeError: `path` is none of the three kinds of source.
        ImportError: The format needs a library that is not installed.

    Example:
        >>> data = bqe.read_mesh("demos/meshes/cylinder.msh", MPI.COMM_WORLD)
        >>> data.physical_groups["inlet"].dim
        1
        >>> ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
        >>> inlet = ds(data.physical_groups["inlet"].tag)
    """
    no_edges, no_points = np.zeros((0, 2), np.int64), np.zeros((0, 2))
    file, groups, outline = MeshFile(no_points, {}, [], [], no_edges, no_points), [], None
    with shared_errors(comm):
        if comm.rank == 0:
            source, file = readers.source_name(path), readers.parse_mesh_file(path, tags)
            for name, rows in file.cells.items():
                with prefixed(f"{source}: {name}"):
                    require_convex(CELLS[name], file.points[rows], np.arange(len(rows)))
            named, aliases = _name_groups(file.groups)
            groups = file.groups + aliases
            contents = set(file.cells), {g.dim for g in groups}, len(file.middles) > 0
            outline = source, file.warnings, named, contents
    source, notes, named, (cell_names, dims, was_curved) = comm.bcast(outline)
    for note in notes:
        warn(note)

    cells = {
        name: file.cells.get(name, np.zeros((0, cell.num_vertices), np.int64))
        for name, cell in CELLS.items()
        if name in cell_names
    }
    mesh = build_mesh(comm, file.points.astype(default_real_type), cells)
    with prefixed(f"{source}:"):
        check_new_mesh(mesh)
    if was_curved:
        set_edge_middles(mesh, distribute_rows(mesh, file.curved_edges, file.middles))

    vertices, edges, regions = (
        _tags(mesh, dim, groups) if dim in dims else None for dim in range(3)
    )
    data = MeshData(mesh, regions, edges, vertices, vertices, named)
    return split_into_quadrilaterals(data) if split else keep_tags(data)


def _name_groups(groups: list[Group]) -> tuple[NamedGroups, list[Group]]:
    """Give each name one tag that finds its members, whatever their dimension.

    `ds(tag)` and `dx(tag)` see only a number. So a name that serves both edges and cells takes a
    number that no other group has in either, and its groups answer to that as well as their own.

    Returns:
        The names, and the groups that carry those second tags.
    """
    by_name: dict[str, dict[int, Group]] = defaultdict(dict)
    for each in groups:
        if each.name is not None:
            by_name[each.name][each.dim] = each
    taken = {(each.dim, each.tag) for each in groups}
    spare = max((tag for _, tag in taken if tag < ALIAS_LIMIT // 2), default=0)
    named, aliases = NamedGroups(), []
    for name, by_dim in by_name.items():
        dim = max(dim for dim, group in by_dim.items() if not group.is_by_product)
        tag = by_dim[dim].tag
        if {1, 2} <= by_dim.keys() and (other := by_dim[3 - dim]).tag != tag:
            is_free = (other.dim, tag) not in taken and tag < ALIAS_LIMIT
            # A region keeps its number even so: its edges are only a by-product of its nodes.
            if not is_free and not by_dim[1].is_by_product:
                tag = spare = spare + 1
            for group in (by_dim[1], by_dim[2]):
                if (group.dim, tag) not in taken:
                    taken.add((group.dim, tag))
                    aliases.append(replace(group, tag=tag + ALIAS))
        if len(by_dim) > 1:
            tag = NamedTag(tag)
            tag.by_dim = {dim: group.tag for dim, group in by_dim.items()}
        named[name] = PhysicalGroup(dim, tag)
    return named, aliases


def _tags(mesh: Mesh, dim: int, groups: list[Group]) -> GroupTags:
    mine = [group for group in groups if group.dim == dim]
    tagged = [(rows, np.full(len(rows), g.tag, np.int32)) for g in mine for rows in g.members]
    return distribute_tags(mesh, dim, tagged, _TAG_NAMES[dim])
