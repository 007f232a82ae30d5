"""Obtuse simply supported corners: Morley's skew plate, other polygons, and grading."""

import ast
import re
import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

import basix_quad_elements as bqe
from meshes import LEFT, boundary, disc, from_cycles, square, tagged
from problems import constant, integral, measure, plate_forms, scalar_space

pytestmark = pytest.mark.filterwarnings("ignore:.*obtuse simply supported")

#: The centre deflection of a rhombus of side 1, by its obtuse angle, from graded hp elements.
RHOMBUS = {150: 0.407845e-3, 135: 1.31714e-3, 120: 2.56010e-3}


def skew_plate_error(angle, n, degree=2, kind="quadrilateral", **options):
    sides = np.array([[1, 0], [np.cos(np.radians(angle)), np.sin(np.radians(angle))]])
    W = scalar_space(square(n, kind, move=lambda x: x @ sides), degree)
    edges = bqe.simply_supported(W, boundary(W.mesh), **options)
    w = bqe.LinearProblem(*plate_forms(W, poisson=0.3), [edges]).solve()
    return bqe.evaluate(w, sides.mean(axis=0)) / RHOMBUS[angle] - 1


@pytest.mark.parametrize("angle", RHOMBUS)
def test_morleys_skew_plate_is_within_half_a_percent(kind, angle):
    assert abs(skew_plate_error(angle, 32, kind=kind)) < 5e-3


def test_a_corner_angle_holds_both_slopes_at_obtuse_corners_too():
    W = scalar_space(square(4, move=lambda x: x @ [[1, 0], [-0.8, 0.6]]))
    slopes = []
    for angle in (25, None):
        edges = bqe.simply_supported(W, boundary(W.mesh), corner_angle=angle)
        w = bqe.LinearProblem(*plate_forms(W, poisson=0.3), [edges]).solve()
        slopes.append(np.linalg.norm(bqe.evaluate(ufl.grad(w), (0, 0))))
    assert slopes[0] < 1e-10 * slopes[1]


@pytest.mark.parametrize("angle", RHOMBUS)
@pytest.mark.parametrize("degree", [4, 5])
def test_the_skew_plate_is_close_on_few_cells_of_higher_degree(angle, degree):
    assert abs(skew_plate_error(angle, 16, degree)) < (1e-3 if angle == 120 else 5e-3)


@pytest.mark.parametrize(
    ("angle", "corner_angle"), [(150, None), (150, 25), (165, None), (195, None), (220, None)]
)
@pytest.mark.parametrize("degree", [2, 4])
def test_half_a_plate_with_a_line_of_symmetry_is_the_whole(angle, corner_angle, degree):
    rise = 1 / np.tan(np.radians(angle / 2))
    right = np.array([[0, 0], [1, rise], [1, 1.5], [0, 2]])
    points, deflections = np.vstack([right, right[1:3] * [-1, 1]]), []
    for cells in ([[0, 1, 2, 3]], [[0, 1, 2, 3], [0, 4, 5, 3]]):
        whole = len(cells) == 2
        mesh = bqe.refine(from_cycles(points[: 4 + 2 * whole], [np.array(cells)], {}).mesh, 2)
        W, edges = scalar_space(mesh, degree), boundary(mesh)
        mirror = dolfinx.mesh.compute_midpoints(mesh, 1, edges)[:, 0] == 0
        bcs = [bqe.simply_supported(W, edges[~mirror], corner_angle=corner_angle)]
        bcs += [] if whole else [bqe.symmetry(W, edges[mirror])]
        w = bqe.LinearProblem(*plate_forms(W, poisson=0.3), bcs).solve()
        deflections.append(bqe.evaluate(w, (0.3, 0.6)))
    assert deflections[0] == pytest.approx(deflections[1], rel=1e-8)


def regular(sides):
    z = np.exp(2j * np.pi * np.arange(sides) / sides)
    return np.column_stack([z.real, z.imag])


TRAPEZOID = np.array([[0, 0], [2, 0], [1.7, 0.8], [0.9, 0.8]])


def polygon(corners, levels, kind="triangle"):
    """A triangle from the centre to each side, or a kite to each corner, refined evenly."""
    n, i = len(corners), np.arange(len(corners))
    points = np.vstack([corners, corners.mean(axis=0), (corners + np.roll(corners, -1, 0)) / 2])
    if kind == "triangle":
        points, cells = points[: n + 1], np.column_stack([0 * i + n, i, (i + 1) % n])
    else:
        cells = np.column_stack([0 * i + n, n + 1 + (i - 1) % n, i, n + 1 + i])
    return bqe.refine(from_cycles(points, [cells], {}).mesh, levels - (kind != "triangle"))


def volume(mesh, degree, **options):
    """The integral of a supported plate's deflection under a unit load, and the warnings."""
    W = scalar_space(mesh, degree)
    bcs = [bqe.simply_supported(W, boundary(mesh), **options)]
    problem = bqe.LinearProblem(*plate_forms(W, poisson=0.3), bcs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.solve()
        w = problem.solve()
    return integral(w * measure(W)), [str(c.message) for c in caught if "obtuse" in str(c.message)]


def poisson_volume(corners):
    """On a convex polygon -Δm = 1 and -Δw = m, both zero at the rim. So ∫ w = ∫ m²."""
    mesh = bqe.refine(polygon(corners, 2), 8, towards=corners)
    V = fem.functionspace(mesh, ("P", 4))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rim = fem.locate_dofs_topological(V, 1, boundary(mesh))
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(1, v) * ufl.dx
    m = bqe.LinearProblem(a, L, [fem.dirichletbc(constant(mesh, 0), rim, V)]).solve()
    return integral(m * m * ufl.dx)


def as_advised(mesh, message):
    levels, points = re.search(r"bqe.refine\(mesh, (\d+), towards=\[(.*?)\]", message).groups()
    return bqe.refine(mesh, int(levels), towards=ast.literal_eval(points))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("sides", "degree", "kind", "right"),
    [(12, 4, "triangle", 0.056547), (6, 2, "quadrilateral", 0.034807)],
)
def test_following_the_warning_mends_a_polygon_and_ends_the_warning(sides, degree, kind, right):
    mesh = polygon(1e3 * regular(sides) + 5e4, 3, kind)
    _, (message,) = volume(mesh, degree)
    found, messages = volume(as_advised(mesh, message), 4)
    assert not messages
    assert found == pytest.approx(right * 1e18, rel=0.01)


def test_grading_alone_does_not_end_the_warning_where_the_degree_is_too_low():
    found, (message,) = volume(bqe.refine(polygon(regular(12), 2), 12, towards=regular(12)), 2)
    assert found.real < 0.98 * 0.056547
    assert "use degree=4" in message


def test_a_graded_trapezoid_is_that_of_two_poisson_problems():
    found, messages = volume(bqe.refine(polygon(TRAPEZOID, 2), 10, towards=TRAPEZOID[2:]), 4)
    assert not messages
    assert found == pytest.approx(poisson_volume(TRAPEZOID), rel=2e-3)


def test_rectangles_curves_and_clamped_corners_get_no_warning():
    assert not volume(square(2), 2)[1]
    assert not volume(bqe.refine(disc(4), curved=True), 2)[1]
    W = scalar_space(polygon(regular(12), 1))
    bcs = [make(W, boundary(W.mesh)) for make in (bqe.simply_supported, bqe.clamped)]
    with warnings.catch_warnings(action="error"):
        bqe.LinearProblem(*plate_forms(W), bcs).solve()


def test_straight_sides_that_meet_below_the_corner_angle_get_the_warning():
    assert "at 16 obtuse" in volume(polygon(regular(16), 2), 2)[1][0]


def all_cells(mesh):
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]
    return np.vstack(mesh.comm.allgather(mesh.geometry.x[owned, :2]))


@pytest.mark.parallel
def test_each_level_halves_the_cells_at_the_points_on_any_number_of_ranks(kind):
    points = [(0, 0), (1 / 3, 1), (0.61, 0.37), (1, 0.5 + 1e-8)]
    data, alone = (
        bqe.refine(tagged(4, kind, comm=comm, seed=seed), 9, towards=points)
        for comm, seed in [(MPI.COMM_WORLD, 1), (MPI.COMM_SELF, 2)]
    )
    x, reference = (np.unique(all_cells(d.mesh).reshape(-1, 2), axis=0) for d in (data, alone))
    assert len(x) == len(reference) < 1000
    assert KDTree(reference).query(x)[0].max() < 1e-14
    assert KDTree(x).query(points, k=3)[0].max() < 0.4 / 2**9
    assert KDTree(x).query((0, 0), k=2)[0][1] == pytest.approx(0.25 / 2**9)
    left = ufl.ds(data.mesh, subdomain_data=data.facet_tags)(LEFT)
    assert integral(constant(data.mesh, 1) * left) == pytest.approx(1)


@pytest.mark.parallel
def test_grading_follows_a_curve_to_a_point_beyond_its_chord():
    point = np.array([np.cos(0.2), np.sin(0.2)])
    x = all_cells(bqe.refine(disc(4), 8, towards=point, curved=True)).reshape(-1, 2)
    on_circle = x[abs(np.hypot(*x.T) - 1) < 1e-12]
    assert np.hypot(*(on_circle - point).T).min() < 0.4 / 2**8


@pytest.mark.parallel
def test_grading_refuses_what_it_cannot_do():
    mesh = square(4)
    assert bqe.refine(mesh, 3, towards=[]) is mesh
    for levels, options, message in [
        (1, {"towards": (1.01, 0.5)}, r"\(1.01, 0.5\) of towards= is outside"),
        (1, {"towards": [(0, 0), (9, 9)]}, "outside the mesh"),
        (1, {"towards": (np.nan, 0)}, "two finite coordinates"),
        (1, {"towards": (0, 0), "cells": [0]}, "not both"),
        (10**9, {"towards": (1, 1)}, "round-off"),
    ]:
        with pytest.raises(ValueError, match=message):
            bqe.refine(mesh, levels, **options)
