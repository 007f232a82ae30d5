"""Flat meshes in space, and nodes that coincide."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from parsed_files import assert_is_two_squares, warns
from scipy.spatial.transform import Rotation

from basix_quad_elements.mesh.formats.readers import parse_mesh_file
from mesh_samples import (
    POINTS,
    marked_mesh,
)


def test_plate_in_a_coordinate_plane_keeps_its_other_coordinates():
    mesh = marked_mesh()
    mesh.points = mesh.points[:, [0, 2, 1]] + [0, 3, 0]
    mesh = parse_mesh_file(mesh)
    assert_is_two_squares(mesh)
    assert warns(mesh, "x = X and y = Z")


@pytest.mark.parametrize("turn", [[0.3, 1.0, -0.5], [0, 1e-3, 0]])
def test_tilted_plate_keeps_its_lengths_though_the_file_rounds_them(turn):
    mesh = marked_mesh()
    mesh.points = (Rotation.from_rotvec(turn).apply(mesh.points) + 7).round(5)
    mesh = parse_mesh_file(mesh)
    distances = [np.linalg.norm(x[:6, None] - x[:6], axis=2) for x in (mesh.points, POINTS)]
    assert_allclose(*distances, atol=3e-5)
    assert warns(mesh, "new axes")


def test_nodes_that_coincide_but_for_round_off_give_a_warning():
    points = np.vstack([POINTS[:6], POINTS[1] + 1e-9])
    mesh = parse_mesh_file(meshio.Mesh(points, {"quad": [[0, 1, 4, 3], [6, 2, 5, 4]]}))
    assert warns(mesh, "1 node(s) coincide")
