"""Meshes with higher-order cells: building them, and reading their edges."""

from mpi4py import MPI

import numpy as np
import pytest

from basix_quad_elements.mesh.building import build_mesh
from basix_quad_elements.mesh.parts import (
    AllHalves,
    edge_geometry,
    edge_vertices,
    parts,
    true_edges,
    vertex_coordinates,
)
from basix_quad_elements.mesh.tags import distribute_tags
from basix_quad_elements.shapes.cells import CELLS
from basix_quad_elements.shapes.geometry import CoordinateElement, blended
from curved import random_cells

pytestmark = pytest.mark.parallel
POINTS = np.array([[0.0, 0], [1, 0], [2, 0], [0, 1], [1.1, 1], [2, 1], [0, 2], [1, 2]])
CORNERS = {"quadrilateral": [[4, 1, 3, 0], [3, 4, 6, 7]], "triangle": [[1, 2, 4], [5, 2, 4]]}


def bent(x, p):
    return x + 0.03 * x[..., ::-1] ** p


def bent_mesh(p, names):
    """Cells under a map of degree p, which their edges follow exactly."""
    points, cells, start = [POINTS], {}, len(POINTS)
    for name in names:
        corners, element = np.array(CORNERS[name]), CoordinateElement(CELLS[name], p)
        linear = CoordinateElement(CELLS[name]).tabulate(element.points)[0]
        extra = (linear @ POINTS[corners])[:, corners.shape[1] :].reshape(-1, 2)
        cells[name] = np.hstack([corners, start + np.arange(len(extra)).reshape(2, -1)])
        points, start = [*points, extra], start + len(extra)
    comm = MPI.COMM_WORLD
    x = bent(np.vstack(points), p)[: None if comm.rank == 0 else 0]
    return build_mesh(comm, x, {n: c[comm.rank :: comm.size] for n, c in cells.items()})


@pytest.mark.parametrize("p", [2, 3, 4])
@pytest.mark.parametrize("names", [["quadrilateral"], ["triangle"], list(CORNERS)])
def test_edges_and_cells_follow_their_nodes(p, names):
    mesh, t = bent_mesh(p, names), np.array([0, 0.2, 0.7, 1])
    gaps = abs(vertex_coordinates(mesh)[:, None] - bent(POINTS, p)).sum(axis=2)
    edges = true_edges(mesh)
    start, end = POINTS[gaps.argmin(axis=1)][edge_vertices(mesh)[edges].T][:, :, None]
    exact = bent(start + (t[:, None] + 1e-30j) * (end - start), p)
    points, tangents = edge_geometry(mesh, edges, t)
    assert np.allclose(points, exact.real, rtol=0, atol=1e-13)
    assert np.allclose(tangents, exact.imag * 1e30, rtol=0, atol=1e-12)
    areas = abs(AllHalves(mesh).geometry().signed_areas) if len(names) > 1 else None
    for part in parts(mesh) if len(names) > 1 else []:
        assert np.allclose(abs(part.geometry().signed_areas), areas[part.pieces].sum(axis=1))


@pytest.mark.parametrize("names", [["quadrilateral"], list(CORNERS)])
def test_tags_find_curved_entities_by_their_vertices(names):
    mesh = bent_mesh(3, names)
    for dim, row in enumerate([[4], [4, 3], [3, 4, 6, 7]]):
        tags = distribute_tags(mesh, dim, [(np.array([row]), np.array([7], np.int32))], "tags")
        owned = tags.find(7) < mesh.topology.index_map(dim).size_local
        assert mesh.comm.allreduce(owned.sum()) == (len(names) if dim == 2 else 1)


@pytest.mark.parametrize("cell", CELLS)
def test_blending_keeps_the_edges_and_any_quadratic_triangle(cell):
    given = random_cells(cell, 4)
    made = blended(given.element, given.vertices, given.bulges)
    assert np.allclose(made.bulges, given.bulges, rtol=0, atol=1e-14)
    if cell == "triangle":
        nodes = random_cells(cell, 2).push_forward(given.element.points)
        given = type(given)(given.element, nodes)
        assert np.allclose(blended(given.element, given.vertices, given.bulges).nodes, nodes)
