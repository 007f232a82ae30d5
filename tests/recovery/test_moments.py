from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from meshes import LEFT, RIGHT, boundary, disc, facets, square, tagged, turned
from plates import by_cell, deflection, edges_where, total, with_line
from problems import constant, integral, interpolant, quadratic, scalar_space

HEIGHTS = np.linspace(0, 1, 12)


def line(x, heights=HEIGHTS):
    return np.column_stack([np.full(len(heights), x), heights])


def strip(n, kind, degree=2):
    """The unit square on supports at x = 0 and 1, with edges along x = 1/2."""
    data = tagged(n, kind, move=with_line(n))
    W = scalar_space(data.mesh, degree)
    return data, W, bqe.simply_supported(W, facets(data, LEFT, RIGHT))


def thick_on_the_left(x):
    return np.where(x[0] < 0.5, 3.375, 1.0)


@pytest.mark.parametrize(
    ("kind", "degree", "n"), [("quadrilateral", 2, 32), ("mixed", 2, 32), ("triangle", 3, 32)]
)
def test_the_moment_is_right_on_both_sides_of_a_change_of_thickness(kind, degree, n):
    data, W, ends = strip(n, kind, degree)
    D = by_cell(data.mesh, thick_on_the_left)
    w = deflection(W, [ends], D)
    M, Q = bqe.bending_moments(w, D, 0), bqe.shear_forces(w, D, 0)
    H = bqe.recover_hessian(w, regions=data.cell_tags)
    for x, rigidity in (0.5 - 1e-9, 3.375), (0.5 + 1e-9, 1):
        assert_allclose(bqe.evaluate(M, line(x))[:, 0, 0], 0.125, rtol=0.01)
        assert_allclose(-rigidity * bqe.evaluate(H, line(x))[:, 0, 0], 0.125, rtol=0.01)
        assert_allclose(bqe.evaluate(Q, line(x, HEIGHTS[1:-1])), 0, atol=0.01)


def test_the_indicator_does_not_flag_an_interface_that_it_knows_of():
    data, W, ends = strip(32, "quadrilateral")
    D = by_cell(data.mesh, thick_on_the_left)
    w = deflection(W, [ends], D)
    flagged, aware = bqe.error_indicator(w), bqe.error_indicator(w, regions=D)
    joint, elsewhere = line(0.51), line(0.9)
    assert bqe.evaluate(flagged, joint).min() > 2 * bqe.evaluate(flagged, elsewhere).max()
    assert bqe.evaluate(aware, joint).max() < bqe.evaluate(aware, elsewhere).mean()
    weighted = total(bqe.error_indicator(w, weights=(D, 0)))
    assert total(aware) < weighted < 3.375**0.5 * total(aware)


@pytest.mark.parametrize("form", ["function", "expression", "callable", "poisson"])
@pytest.mark.parallel
def test_a_jump_of_the_material_is_found_in_any_form_and_however_small(form):
    mesh = square(6, move=with_line(6))
    x, w = ufl.SpatialCoordinate(mesh), interpolant(scalar_space(mesh), quadratic)

    def step(x):
        return np.where(x[0] < 0.5, 0.21, 0.2)

    D, nu = {
        "function": (by_cell(mesh, step), constant(mesh, 0.2)),
        "expression": (ufl.conditional(ufl.real(x[0]) < 0.5, 0.21, 0.2), 0.2),
        "callable": (step, 0.2),
        "poisson": (0.2, by_cell(mesh, step)),
    }[form]
    M, H = bqe.bending_moments(w, D, nu), np.array([[6, -2], [-2, 1]])
    for place in 0.5 - 1e-9, 0.5 + 1e-9:
        d, n = (step([place]), 0.2)[:: -1 if form == "poisson" else 1]
        expected = -d * ((1 - n) * H + n * 7 * np.eye(2))
        assert_allclose(bqe.evaluate(M, line(place)) - expected, 0, atol=1e-9)


@pytest.mark.parallel
def test_a_rib_and_the_meeting_of_three_thicknesses_stay_sharp():
    mesh = square(8, distortion=0)

    def rigidity(x):
        return 1 + 0.3 * (x[0] > 0.5) * (1 + (x[1] > 0.5)) + 0.5 * (abs(x[0] - 3 / 16) < 1 / 16)

    w = interpolant(scalar_space(mesh), quadratic)
    points = np.random.default_rng(0).random((400, 2))
    found = bqe.evaluate(bqe.bending_moments(w, by_cell(mesh, rigidity), 0), points)
    assert_allclose(found[:, 0, 0], -6 * rigidity(points.T), rtol=1e-9)


@pytest.mark.parametrize(("kind", "degree"), [("quadrilateral", 2), ("triangle", 3)])
def test_a_graded_thickness_is_not_taken_for_material_interfaces(kind, degree):
    data, W, ends = strip(32, kind, degree)
    D = by_cell(data.mesh, lambda x: (1 + np.maximum(x[0] - 0.3, 0)) ** 3)
    w = deflection(W, [ends], D)
    M, Q = bqe.bending_moments(w, D, 0), bqe.shear_forces(w, D, 0)
    assert not M.ufl_element().discontinuous
    for x in np.linspace(0, 1, 11):
        # Statics gives a smooth grading's moments. The steps disturb them along a free edge.
        inside = line(x, HEIGHTS[1:-1])
        assert_allclose(bqe.evaluate(M, inside)[:, 0, 0], x * (1 - x) / 2, atol=0.00125)
        assert_allclose(bqe.evaluate(Q, line(x))[:, 0], 0.5 - x, atol=0.01)


def navier_shear(y):
    """Q_x along the edge x = 0 of the simply supported unit square."""
    m = np.pi * np.arange(1, 100, 2)[:, None]
    return 0.5 - (4 / m**2 * np.cosh(m * (y - 0.5)) / np.cosh(m / 2)).sum(axis=0)


@pytest.mark.parametrize(
    ("kind", "degree", "n"), [("quadrilateral", 2, 64), ("triangle", 2, 64), ("mixed", 4, 8)]
)
def test_the_shear_converges_up_to_the_boundary(kind, degree, n):
    heights, errors = np.linspace(0.25, 0.75, 21), []
    for mesh in square(n // 4, kind), square(n, kind):
        W = scalar_space(mesh, degree)
        w = deflection(W, [bqe.simply_supported(W, boundary(mesh))], nu=0.3)
        found = bqe.evaluate(bqe.shear_forces(w, 1, 0.3), line(0, heights))
        errors.append(abs(found[:, 0] - navier_shear(heights)).max())
    assert navier_shear(0.5) == pytest.approx(0.338, abs=5e-4)
    assert errors[-1] < 0.02 * 0.338
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize(
    ("kind", "degree", "n", "settlement"), [("quadrilateral", 2, 32, 1e-3), ("mixed", 4, 4, 0)]
)
@pytest.mark.parallel
def test_the_shear_jumps_across_an_inner_line_support(kind, degree, n, settlement):
    data, W, ends = strip(n, kind, degree)
    wall = edges_where(data.mesh, lambda z: z.real == 0.5)
    w = deflection(W, [ends, bqe.simply_supported(W, wall, settlement)])
    options = {"walls": wall} if settlement else {}
    M, Q = bqe.bending_moments(w, 1, 0, **options), bqe.shear_forces(w, 1, 0, **options)
    reaction = 5 / 8 - 48 * settlement
    for side in -1, 1:
        points = line(0.5 + 1e-9 * side)
        assert_allclose(bqe.evaluate(Q, points)[:, 0], side * reaction / 2, rtol=0.02)
        assert_allclose(bqe.evaluate(M, points)[:, 0, 0], 1 / 8 - reaction / 4, atol=1e-3)
    if degree == 4:  # The solution is exact, kink and all.
        assert total(bqe.error_indicator(w)) < 1e-9


@pytest.mark.parallel
def test_a_line_support_that_ends_inside_the_plate_cuts_only_as_far_as_it_goes():
    data, W, ends = strip(8, "mixed", 4)
    wall = edges_where(data.mesh, lambda z: (z.real == 0.5) & (z.imag < 0.55))
    Q = bqe.shear_forces(deflection(W, [ends, bqe.simply_supported(W, wall)]), 1, 0)
    left, right = (bqe.evaluate(Q, line(0.5 + d, [0.1, 0.6, 0.9]))[:, 0] for d in (-1e-9, 1e-9))
    assert right[0] > 0.1 and left[0] < -0.1
    assert_allclose(left[1:], right[1:], atol=1e-6)


def test_the_peak_of_shear_at_the_end_of_a_line_support_is_not_smoothed_away():
    data, W, ends = strip(32, "quadrilateral")
    wall = edges_where(data.mesh, lambda z: (z.real == 0.5) & (z.imag < 0.51))
    Q = bqe.shear_forces(deflection(W, [ends, bqe.simply_supported(W, wall)]), 1, 0)
    ahead = bqe.evaluate(Q, line(0.5, 0.5 + np.array([1, 2, 3, 4, 6]) / 32))[:, 1]
    assert (ahead[:-1] > 1.2 * ahead[1:]).all() and ahead[-1] > 0


def test_the_shear_round_a_column_carries_its_load():
    mesh = square(32, move=lambda x: np.where(abs(x - 0.5).max(1, keepdims=True) < 0.01, 0.5, x))
    W = scalar_space(mesh)
    bcs = [bqe.simply_supported(W, boundary(mesh)), bqe.point_support(W, [(0.5, 0.5)])]
    Q = bqe.shear_forces(deflection(W, bcs, nu=0.3), 1, 0.3)
    # The centre's deflection under the load, over that under a unit force there.
    reaction = 0.00406235 / 0.0116008
    normals = np.array([[np.cos(t), np.sin(t)] for t in np.linspace(0, 2 * np.pi, 40)[1:]])
    for radius in 2 / 32, 4 / 32, 8 / 32:
        outward = (bqe.evaluate(Q, 0.5 + radius * normals) * normals).sum(axis=1)
        carried = 2 * np.pi * radius * outward.mean() + np.pi * radius**2
        assert carried == pytest.approx(reaction, rel=0.05)


def slab(kind, comm, seed, size=1.0, shift=0.0):
    """The moments, shear and errors, without units, of a slab with a joint and half a wall."""

    def move(x):
        return turned(23)(x) * size + shift

    def back(z):
        return (z - shift * (1 + 1j)) / size * np.exp(-1j * np.radians(23))

    data = tagged(10, kind, comm=comm, seed=seed, move=lambda x: move(with_line(10)(x)))
    mesh, W = data.mesh, scalar_space(data.mesh)
    wall = edges_where(mesh, lambda z: (abs(back(z).real - 0.5) < 1e-6) & (back(z).imag < 0.65))
    D = by_cell(mesh, lambda x: size**4 * (1 + 7 * (back(x[0] + 1j * x[1]).imag > 0.8)))
    w = deflection(W, [bqe.clamped(W, facets(data, LEFT)), bqe.simply_supported(W, wall)], D, 0.3)
    points = move(np.vstack([line(x, [0.02, 0.3, 0.78, 0.9]) for x in (0.499, 0.501, 0.93)]))
    return (
        bqe.evaluate(bqe.bending_moments(w, D, 0.3), points) / size**2,
        bqe.evaluate(bqe.shear_forces(w, D, 0.3), points) / size,
        bqe.evaluate(bqe.error_indicator(w, regions=D), points) * size,
    )


@pytest.mark.three_ranks
@pytest.mark.parallel
def test_results_do_not_depend_on_ranks_numbering_or_units(kind):
    # On a mixed mesh, the numbering chooses the diagonals of the triangles that hold the results.
    expected = slab(kind, MPI.COMM_SELF, seed=int(kind == "mixed"))
    for size, shift in (1, 0), (1e-4, 0), (1e3, 1e6):
        for a, b in zip(slab(kind, MPI.COMM_WORLD, 1, size, shift), expected, strict=True):
            assert_allclose(a, b, atol=1e-6 * abs(b).max())


@pytest.mark.three_ranks
@pytest.mark.parallel
def test_one_cell_and_no_deflection_are_no_obstacle():
    W = scalar_space(square(1))
    assert_allclose(
        bqe.evaluate(bqe.shear_forces(interpolant(W, quadratic), 1, 0), (0.3, 0.4)), 0, atol=1e-9
    )
    at_rest = fem.Function(scalar_space(square(6)))
    assert not bqe.shear_forces(at_rest, 1, 0).x.array.any()


def test_the_shear_turns_with_the_plate():
    found = []
    for angle in 0, 37:
        mesh = square(12, move=turned(angle))
        W = scalar_space(mesh)
        Q = bqe.shear_forces(deflection(W, [bqe.clamped(W, boundary(mesh))], nu=0.3), 1, 0.3)
        found.append(turned(-angle)(bqe.evaluate(Q, turned(angle)(line(0.01, HEIGHTS[1:-1])))))
    assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize("rows", [1, 2])
def test_the_shear_is_right_in_a_beam_of_one_or_two_rows_of_cells(rows):
    corners, cell = [(0, 0), (1, 0.05)], dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (32, rows), cell)
    W = scalar_space(mesh)
    w = deflection(W, [bqe.simply_supported(W, edges_where(mesh, lambda z: z.real % 1 == 0))])
    found = bqe.evaluate(bqe.shear_forces(w, 1, 0), line(0.02)[:, ::-1])
    assert_allclose(found[:, 0], 0.5 - HEIGHTS, atol=0.04 / rows**2)


def test_forms_and_files_take_the_results(folder):
    data, W, ends = strip(8, "mixed")
    D = by_cell(data.mesh, thick_on_the_left)
    w = deflection(W, [ends], D)
    M, Q = bqe.bending_moments(w, D, 0), bqe.shear_forces(w, D, 0)
    assert integral(M[0, 0] * ufl.dx) == pytest.approx(1 / 12, rel=0.01)
    bqe.write_vtk(folder / "plate.vtu", {"moments": M, "shear": Q})
    name = b"shear_real" if np.iscomplexobj(Q.x.array) else b"shear"
    assert b'Name="%s"' % name in (folder / "plate.vtu").read_bytes()


@pytest.mark.parallel
def test_bad_arguments_are_named():
    data, other = tagged(4), tagged(3)
    w = interpolant(scalar_space(data.mesh), quadratic)
    for error, message, arguments in [
        (ValueError, r"D must be finite and positive, but is -1 at \(", {"D": -1}),
        (ValueError, "D must be finite", {"D": lambda x: np.where(x.sum(0) < 0.1, np.nan, 1)}),
        (ValueError, "nu must be finite and between -1 and 1, but is 30", {"nu": 30}),
        (ValueError, "D must be a scalar", {"D": (1, 2)}),
        (TypeError, "nu: data must be", {"nu": "steel"}),
        (ValueError, "D: the data lives on another mesh", {"D": by_cell(other.mesh, 1.0)}),
        (TypeError, "regions takes cell tags", {"regions": data.facet_tags}),
        (ValueError, "regions belongs to another mesh", {"regions": other.cell_tags}),
        (TypeError, "walls takes facet indices", {"walls": data.facet_tags}),
        (ValueError, "facet indices must lie between", {"walls": [1000]}),
        (TypeError, "needs a Function", {"w": 2 * w}),
        (TypeError, "bqe.zienkiewicz_element", {"w": by_cell(data.mesh, 1.0)}),
    ]:
        with pytest.raises(error, match=message):
            bqe.shear_forces(**{"w": w, "D": 1, "nu": 0.3} | arguments)


@pytest.mark.parallel
def test_the_shear_beside_a_clamped_curve_has_no_ripples():
    W = scalar_space(bqe.curve(disc(8), 4), 4)
    w = deflection(W, [bqe.clamped(W, boundary(W.mesh))], 1.0)
    x = np.outer([1, 0.95, 0.9, 0.85, 0.75, 0.5], [1, 0])
    assert_allclose(bqe.evaluate(bqe.shear_forces(w, 1, 0), x), -x / 2, atol=0.01)


def test_a_complex_rigidity_scales_the_moments_and_the_shear():
    W = scalar_space(square(8))
    w = deflection(W, [bqe.clamped(W, boundary(W.mesh))])
    for call in bqe.bending_moments, bqe.shear_forces:
        assert_allclose(call(w, 2 + 1j, 0).x.array, (2 + 1j) * call(w, 1, 0).x.array, atol=1e-9)
