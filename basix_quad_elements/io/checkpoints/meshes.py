"""A mesh in a checkpoint, with what refinement remembers of its leaves and its curves."""

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.io.checkpoints.archive import Archive
from basix_quad_elements.io.checkpoints.numbering import Numbering, Ordering
from basix_quad_elements.mesh.building import Cells, build_mesh, from_input, partition
from basix_quad_elements.mesh.complex_plane import as_complex, as_rows
from basix_quad_elements.mesh.exchange import fetch, find, pair_keys
from basix_quad_elements.mesh.higher_order import with_nodes
from basix_quad_elements.mesh.parts import (
    cell_labels,
    coordinate_element,
    input_numbers,
    parts,
    vertex_coordinates,
)
from basix_quad_elements.mesh.refinement.arcs import Curves
from basix_quad_elements.mesh.refinement.curves import (
    Lines,
    knows_curves,
    remember_curves,
)
from basix_quad_elements.mesh.refinement.leaves import has_closure_cells, leaves_of, remember_leaves
from basix_quad_elements.rows import chosen_rows
from basix_quad_elements.shapes.cells import CELLS


def store_mesh(archive: Archive, numbering: Numbering, data: MeshData) -> None:
    """Add a mesh to an archive. Collective."""
    mesh = numbering.mesh
    points = vertex_coordinates(mesh)[: mesh.topology.index_map(0).size_local]
    archive.arrays["points"] = numbering.vertex_order.collect(points.astype(mesh.geometry.x.dtype))
    for part, order in numbering.cell_orders:
        vertices = numbering.vertices[part.vertices()[: part.num_owned]]
        archive.arrays[f"cells/{part.cell.name}"] = order.collect(vertices)
    if coordinate_element(mesh.ufl_domain()).degree > 1:
        _store_nodes(archive, numbering)
    if has_closure_cells(mesh):
        _store_leaves(archive, numbering)
    if knows_curves(mesh):
        _store_curves(archive, numbering, data)


def stored_cells(archive: Archive) -> Cells:
    """The cells by type, quadrilaterals first."""
    arrays = archive.arrays
    return {name: arrays[f"cells/{name}"] for name in CELLS if f"cells/{name}" in arrays}


def restore_mesh(archive: Archive, comm: MPI.Comm) -> Mesh:
    """Distribute the mesh of an archive. Collective."""
    cells, has_leaves = stored_cells(archive), "leaves/nodes" in archive.arrays
    owners = _owners_by_leaf(archive, comm) if has_leaves and comm.size > 1 else None
    mesh = build_mesh(comm, archive.arrays["points"], cells, owners)
    mesh.topology.create_entities(1)
    if archive.version > 1:
        mesh = _with_stored_nodes(archive, mesh)
    if has_leaves:
        _restore_leaves(archive, mesh)
    if "curves/edges" in archive.arrays:
        _restore_curves(archive, mesh)
    return mesh


def _store_nodes(archive: Archive, numbering: Numbering) -> None:
    geometry, element = numbering.mesh.geometry, coordinate_element(numbering.mesh.ufl_domain())
    archive.version = 2
    archive.header["geometry"] = {"degree": element.degree, "variant": element.variant}
    for part, order in numbering.cell_orders:
        nodes = geometry.dofmaps[0][part.pieces[: part.num_owned], element.cell.num_vertices :]
        rows = nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])
        archive.arrays[f"nodes/{part.cell.name}"] = order.collect(geometry.x[rows, :2])


def _with_stored_nodes(archive: Archive, mesh: Mesh) -> Mesh:
    tables, pieces = [archive.arrays[f"nodes/{name}"] for name in stored_cells(archive)], []
    for part, rows in zip(parts(mesh), from_input(mesh, tables), strict=True):
        vertices, count = mesh.geometry.x[mesh.geometry.dofmaps[0][part.pieces], :2], rows.shape[1]
        others = rows.reshape(*part.pieces.shape, count // part.pieces.shape[1], 2)
        pieces.append(np.concatenate([vertices, others], axis=2))
    entry = archive.header["geometry"]
    return with_nodes(mesh, entry["degree"], entry["variant"], pieces)


def _store_leaves(archive: Archive, numbering: Numbering) -> None:
    leaves = leaves_of(numbering.mesh)
    first_cells = np.full(len(leaves.nodes), np.iinfo(np.int64).max)
    np.minimum.at(first_cells, leaves.of_cell, numbering.cells[: len(leaves.of_cell)])
    leaf_order = Ordering(numbering.mesh.comm, first_cells)
    nodes = np.append(numbering.vertices, -1)[leaves.nodes]
    archive.arrays["leaves/nodes"] = leaf_order.collect(nodes)
    of_cells = leaf_order.places[leaves.of_cell]
    archive.arrays["leaves/of_cells"] = np.concatenate(
        [order.collect(of_cells[p.cells[: p.num_owned]]) for p, order in numbering.cell_orders]
    )


def _owners_by_leaf(archive: Archive, comm: MPI.Comm) -> NDArray[np.int32]:
    """A rank for each cell. Refinement needs all the cells of a leaf on one."""
    _, first_cells, leaves = np.unique(
        archive.arrays["leaves/of_cells"], return_index=True, return_inverse=True
    )
    return partition(comm, stored_cells(archive))[first_cells][leaves]


def _restore_leaves(archive: Archive, mesh: Mesh) -> None:
    # A cell has a label for each of its pieces.
    counts = [len(rows) for rows in stored_cells(archive).values()]
    pieces = np.repeat([part.pieces.shape[1] for part in parts(mesh)], counts)
    owned = cell_labels(mesh)[: mesh.topology.index_map(2).size_local]
    leaves = fetch(mesh.comm, np.repeat(archive.arrays["leaves/of_cells"], pieces), owned)
    nodes = fetch(mesh.comm, archive.arrays["leaves/nodes"], leaves)
    remember_leaves(mesh, leaves, find(input_numbers(mesh), nodes))


def _store_curves(archive: Archive, numbering: Numbering, data: MeshData) -> None:
    mesh = numbering.mesh
    lines = Lines(data)
    is_owned = lines.edges < mesh.topology.index_map(1).size_local
    curves = chosen_rows(lines.curves, is_owned & ~np.isnan(lines.curves.middles))
    edges = numbering.vertices[find(input_numbers(mesh), curves.numbers)]
    order = Ordering(mesh.comm, pair_keys(edges))
    archive.arrays |= {
        "curves/edges": order.collect(edges),
        "curves/middles": order.collect(as_rows(curves.middles)),
        "curves/bends": order.collect(curves.bends),
    }


def _restore_curves(archive: Archive, mesh: Mesh) -> None:
    edges, middles, bends = (archive.arrays[f"curves/{n}"] for n in ("edges", "middles", "bends"))
    ends = as_complex(archive.arrays["points"][edges].astype(np.float64))
    remember_curves(mesh, mesh.comm.bcast(Curves(edges, ends, as_complex(middles), bends)))
