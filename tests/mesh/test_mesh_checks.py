"""Cells that overlap or do not meet corner to corner, and cells that are poor."""

import re
import warnings

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem

import basix_quad_elements as bqe
from basix_quad_elements.mesh.checks import check_mesh, poor_cells_note
from meshes import boundary, from_cycles, grid, square, turned
from problems import plate_forms, scalar_space

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def blocks(*boxes, weld=lambda x: True):
    """Rectangles (x, y, width, height, n) of n × n cells. Equal nodes join where `weld` says."""
    points, cells = np.zeros((0, 2)), []
    for x, y, width, height, n in boxes:
        unit, (quads, _), _ = grid(n, distortion=0)
        cells.append(quads + len(points))
        points = np.vstack([points, unit * [width, height] + [x, y]])
    apart = np.where(weld(points.T), -1, np.arange(len(points)))
    keys = np.c_[points.round(9), apart]
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return points[first], same.ravel()[np.vstack(cells)]


def read(points, quads):
    with warnings.catch_warnings(action="ignore"):
        return bqe.read_mesh(meshio.Mesh(points, {"quad": quads}), COMM).mesh


def built(points, quads):
    return from_cycles(points, [quads], {}).mesh


@pytest.mark.three_ranks
def test_hanging_node_is_named_with_its_position():
    mesh = blocks((0, 0, 1, 1, 1), (1, 0, 1, 1, 2))
    with pytest.raises(ValueError, match=r"meshio\.Mesh: .*hanging node at \(1, 0.5\):"):
        read(*mesh)
    with pytest.raises(ValueError, match=r"hanging node at \(1, 0.5\):"):
        check_mesh(built(*mesh).ufl_domain())


@pytest.mark.parametrize("weld", [True, False])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_seam_of_unlike_blocks_hangs_though_the_file_rounds_its_nodes(weld, scale):
    points, quads = blocks((0, 0, 1, 1, 3), (1, 0, 1, 1, 4), weld=lambda x: weld)
    with pytest.raises(ValueError, match=r"hanging node at .* and at 4 more places"):
        read(turned(31)(points).round(5) * scale, quads)


def test_node_hangs_off_the_chord_of_a_curved_seam():
    points, quads = blocks((0, 0, 1, 1, 1), (1, 0, 1, 1, 2))
    points[(points == [1, 0.5]).all(axis=1), 0] += 0.05
    with pytest.raises(ValueError, match=r"hanging node at \(1.05, 0.5\)"):
        read(points, quads)


@pytest.mark.parametrize("lip", [4, 6], ids=["matching", "unlike"])
def test_slit_is_no_fault_and_its_lips_are_boundary(lip):
    lower, upper = [(0, 0, 1, 1, 4), (1, 0, 1, 1, 4)], [(0, 1, 1, 1, 4), (1, 1, 1, 1, 4)]
    points, quads = blocks(*lower, *upper, weld=lambda x: (x[1] != 1) | (x[0] <= 1))
    upper_lip = np.unique(quads[-16:])[points[np.unique(quads[-16:]), 1] == 1]
    points[upper_lip, 0] = 1 + (points[upper_lip, 0] - 1) ** (lip / 4)
    mesh = read(turned(20)(points), quads)
    assert COMM.allreduce(len(boundary(mesh))) == 32 + 8
    check_mesh(bqe.refine(mesh).ufl_domain())


@pytest.mark.parametrize(
    "second",
    [(0.9, 0.9, 1, 1, 2), (0.1, 0.1, 0.2, 0.2, 1), (0, 0, 1, 1, 2), (0.5, 0, 1, 1, 2)],
    ids=["corner", "within", "copy", "aligned"],
)
def test_pieces_that_overlap_are_named_in_any_mesh(second):
    mesh = blocks((0, 0, 1, 1, 2), second, weld=lambda x: False)
    with pytest.raises(ValueError, match=r"cells overlap at \(\d"):
        read(*mesh)
    with pytest.raises(ValueError, match=r"cells overlap at \(\d"):
        check_mesh(built(*mesh).ufl_domain())


@pytest.mark.three_ranks
def test_fold_is_found_once_a_vertex_has_moved():
    mesh = square(4, "triangle", distortion=0)
    W = scalar_space(mesh)
    problem = bqe.LinearProblem(*plate_forms(W), [bqe.clamped(W, boundary(mesh))])
    mesh.geometry.x[(mesh.geometry.x[:, :2] == 0.5).all(axis=1), :2] = 0.8, 0.6
    for call in (problem.solve, lambda: fem.form(plate_forms(W)[0])):
        with pytest.raises(ValueError, match=r"overlap at \(0\.\d+, 0\.\d+\).*folds over itself"):
            call()


def test_ring_that_winds_past_its_start_overlaps():
    points, (quads, _), _ = grid(12, distortion=0)
    ring = (1 + points[:, 1]) * np.exp(1j * np.radians(30 * 13 * points[:, 0]))
    with pytest.raises(ValueError, match="overlap"):
        read(np.c_[ring.real, ring.imag], quads)


def test_island_in_a_hole_and_pieces_that_touch_at_a_corner_are_sound():
    frame = [(x, y, 1, 1, 2) for x in range(3) for y in range(3) if (x, y) != (1, 1)]
    mesh = read(*blocks(*frame, (1.2, 1.2, 0.5, 0.5, 3), (3, 3, 1, 1e-5, 2)))
    assert mesh.topology.index_map(2).size_global == 32 + 9 + 4


def with_band(kind, aspect):
    """A 4 × 4 mesh whose second row of cells is thin."""
    heights = [0, 0.25, 0.25 + 0.25 / aspect, 0.75, 1]

    def move(x):
        return np.c_[x[:, 0], np.interp(x[:, 1], np.linspace(0, 1, 5), heights)]

    return square(4, kind, distortion=0, move=move)


@pytest.mark.three_ranks
def test_warning_counts_the_poor_cells_once_and_says_where_they_are():
    domain = with_band("quadrilateral", 1e4).ufl_domain()
    place = r"4 cells between \(0.125, 0.25\d*\) and \(0.875, 0.25\d*\)"
    with pytest.warns(UserWarning, match=rf"far off.* {place}.*aspect ratio 1e\+04") as caught:
        for degree in (2, 2, 5):
            check_mesh(domain, degree=degree)
    assert len(caught) == 1


def test_what_is_poor_depends_on_the_degree_and_on_the_cell():
    mesh = with_band("quadrilateral", 1000)
    with warnings.catch_warnings(action="error"):
        check_mesh(mesh.ufl_domain(), degree=3)
    with pytest.warns(UserWarning, match="4 cells"):
        check_mesh(mesh.ufl_domain(), degree=4)
    with pytest.warns(UserWarning, match=r"8 cells .*aspect ratio 1e\+03"):
        check_mesh(with_band("triangle", 1000).ufl_domain())


def test_failed_solve_is_given_the_worst_cell_only_if_one_is_suspect(kind):
    assert poor_cells_note(square(4, kind)) == ""
    note = poor_cells_note(with_band(kind, 200))
    assert re.search(r"worst, cell \d+ at \(.*, 0.25\d*\) is very thin \(aspect ratio 200", note)
