"""Conditions and solvers above the lowest degree."""

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import div, ds, dx, grad, inner

import basix_quad_elements as bqe
from meshes import BOTTOM, LEFT, RIGHT, TOP, boundary, disc, facets, square, tagged, turned
from problems import (
    LU,
    bump,
    constant,
    curl,
    flow_forms,
    flow_space,
    hessian,
    interpolant,
    norm,
    order,
    plate_forms,
    scalar_space,
    vector_space,
)

TURN = turned(23)
POINTS = np.random.default_rng(0).uniform(0.01, 0.99, (20, 2))
#: At 8² and 16² cells: the Hessian's error, and the gradient's in the Poisson limit.
ERRORS = {
    3: [[0.32, 0.085], [5.0e-3, 6.9e-4]],
    4: [[0.027, 0.0034], [3.3e-4, 2.1e-5]],
    5: [[0.0019, 0.00012], [1.7e-5, 5.7e-7]],
}


def plate_errors(mesh, k, *weights):
    """For each pair of weights on bending and tension: the errors of the Hessian and gradient."""
    W, exact = scalar_space(mesh, k), bump(mesh)
    D, T = constant(mesh, 1.0), constant(mesh, 0.0)
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = (D * inner(hessian(u), hessian(v)) + T * inner(grad(u), grad(v))) * dx
    L = inner(D * div(grad(div(grad(exact)))) - T * div(grad(exact)), v) * dx(degree=15)
    problem = bqe.LinearProblem(a, L, [bqe.clamped(W, boundary(mesh))])
    for D.value, T.value in weights:
        error = problem.solve() - exact
        yield norm(hessian(error), 15), norm(grad(error), 15)


@pytest.mark.parametrize("k", [3, 4, 5])
def test_plates_converge_at_the_order_of_their_degree_for_every_epsilon(k):
    epsilon = 2.0**-6
    meshes = [bqe.create_unit_square(MPI.COMM_WORLD, n, "random") for n in (8, 16)]
    errors = np.array([[*plate_errors(m, k, (1, 0), (0, 1), (epsilon**2, 1))] for m in meshes])
    limits = np.array([errors[:, 0, 0], errors[:, 1, 1]])
    assert (limits < 1.3 * np.array(ERRORS[k])).all()
    assert_allclose(order(limits.T), [k - 1, k], atol=0.2)
    assert order(np.linalg.norm(errors[:, 2] * [epsilon, 1], axis=1)) > k - 1.2


@pytest.mark.parametrize(
    ("k", "kind"), [(3, "triangle"), (4, "quadrilateral"), (5, "quadrilateral")]
)
def test_flows_converge_at_the_order_of_their_degree_for_every_viscosity(k, kind):
    errors = []
    for n in (8, 16):
        mesh = square(n, kind)
        Z, x, nu = flow_space(mesh, k - 1), ufl.SpatialCoordinate(mesh), constant(mesh, 1.0)
        velocity, pressure = curl(bump(mesh)), ufl.sin(ufl.pi * x[0]) - 2 / ufl.pi
        force = -nu * div(grad(velocity)) + velocity + grad(pressure)
        problem = bqe.LinearProblem(
            *flow_forms(Z, nu, force=force), [bqe.velocity(Z.sub(0), boundary(mesh))]
        )
        u, p = ufl.split(problem.solve())
        stokes = norm(grad(u - velocity), 15)
        assert norm(div(u), 15) < 1e-10
        nu.value = 0
        problem.solve()
        errors.append([stokes, norm(u - velocity, 15), norm(p - pressure, 15)])
    assert_allclose(order(np.array(errors)), [k - 1, k, k - 1], atol=0.3)


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_a_higher_degree_does_not_depend_on_ranks_numbering_or_orientation():
    def answers(**options):
        mesh = square(4, "mixed", move=TURN, **options)
        W, Z = scalar_space(mesh, 4), flow_space(mesh, 3)
        plate = bqe.LinearProblem(*plate_forms(W), [bqe.simply_supported(W, boundary(mesh))])
        force = interpolant(vector_space(mesh, 3), lambda x: [np.sin(3 * x[1]), x[0] ** 2])
        flow = bqe.LinearProblem(*flow_forms(Z, force=force), [bqe.slip(Z.sub(0), boundary(mesh))])
        return [bqe.evaluate(problem.solve(), TURN(POINTS)) for problem in (plate, flow)]

    for found, plain in zip(answers(), answers(seed=0, comm=MPI.COMM_SELF), strict=True):
        assert_allclose(found, plain, atol=1e-9 * abs(plain).max())


def polynomial(degree):
    return lambda x: (0.3 + x[0] - 0.6 * x[1]) ** degree + x[0] * x[1] ** (degree - 1)


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "kind"), [(3, "triangle"), (5, "quadrilateral")])
@pytest.mark.parametrize("shape", ["slanted", "curved"])
def test_plate_data_is_met_exactly_at_higher_degree(k, kind, shape):
    mesh, sides = four_sides(kind, shape)
    W, n = scalar_space(mesh, k), ufl.FacetNormal(mesh)
    exact = polynomial(k)(ufl.SpatialCoordinate(mesh))
    slope = ufl.dot(grad(exact), n)
    bcs = [
        bqe.clamped(W, sides[0], polynomial(k)),
        bqe.simply_supported(W, sides[1], exact),
        bqe.symmetry(W, sides[2], slope),
        bqe.clamped(W, sides[3], polynomial(k), slope=slope),
    ]
    v, shear = ufl.TestFunction(W), div(hessian(exact))
    L = inner(div(shear), v) * dx + (inner(hessian(exact) * n, grad(v)) - inner(shear, n * v)) * ds
    w = bqe.LinearProblem(plate_forms(W)[0], L, bcs).solve()
    assert_allclose(bqe.evaluate(w, POINTS / 9 + 0.4), polynomial(k)(POINTS.T / 9 + 0.4), atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "kind"), [(3, "triangle"), (5, "quadrilateral")])
@pytest.mark.parametrize("shape", ["slanted", "curved"])
def test_flow_data_is_met_exactly_at_higher_degree(k, kind, shape):
    def field(x):
        return [polynomial(k - 1)(x), polynomial(k - 1)([x[1], x[0]])]

    mesh, sides = four_sides(kind, shape)
    Z, n = flow_space(mesh, k - 1), ufl.FacetNormal(mesh)
    exact = ufl.as_vector(field(ufl.SpatialCoordinate(mesh)))
    bcs = [
        bqe.velocity(Z.sub(0), sides[0], field),
        bqe.slip(Z.sub(0), sides[1], field),
        bqe.slip(Z.sub(0), sides[2], ufl.dot(exact, n)),
    ]
    a, L = flow_forms(Z, force=exact - div(grad(exact)), source=div(exact))
    L += inner(grad(exact) * n - 5 * n, ufl.TestFunctions(Z)[0]) * ds
    x = POINTS / 9 + 0.4
    expected = np.column_stack([*field(x.T), np.full(len(x), 5)])
    assert_allclose(bqe.evaluate(bqe.LinearProblem(a, L, bcs).solve(), x), expected, atol=1e-8)


def four_sides(kind, shape):
    if shape == "slanted":
        data = tagged(3, kind, move=lambda x: TURN(x @ [[1, 0], [0.3, 1]]))
        return data.mesh, [facets(data, side) for side in (LEFT, BOTTOM, RIGHT, TOP)]
    mesh = disc(4, kind)
    x, y, _ = (dolfinx.mesh.compute_midpoints(mesh, 1, boundary(mesh)) > 0).T
    return mesh, [boundary(mesh)[2 * x + y == i] for i in range(4)]


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "kind"), [(3, "triangle"), (4, "mixed"), (5, "quadrilateral")])
def test_a_simply_supported_polygon_converges_to_the_disc_at_higher_degree(k, kind):
    errors = []
    for n in (4, 8):
        W = scalar_space(disc(n, kind), k)
        bcs = [bqe.simply_supported(W, boundary(W.mesh))]
        w = bqe.LinearProblem(*plate_forms(W, poisson=0.3), bcs).solve()
        errors.append(abs(bqe.evaluate(w, (0, 0)) / (5.3 / 1.3 / 64) - 1))
    assert errors[1] < min(5e-3, errors[0] / 3)


@pytest.mark.parallel
def test_slip_flow_does_not_stick_to_a_polygon_at_higher_degree():
    mesh = disc(4)
    Z, spin = flow_space(mesh, 4), ufl.perp(ufl.SpatialCoordinate(mesh))
    a, L = flow_forms(Z, 0.0, force=spin)
    u = bqe.LinearProblem(a, L, [bqe.slip(Z.sub(0), boundary(mesh))]).solve().sub(0)
    assert_allclose(bqe.evaluate(u, POINTS / 2), POINTS[:, ::-1] * [-0.5, 0.5], atol=1e-10)


@pytest.mark.parametrize("kind", ["quadrilateral", "mixed"])
def test_a_cubic_pressure_drives_no_flow_from_degree_three(kind):
    mesh = square(4, kind)
    Z = flow_space(mesh, 3)
    force = interpolant(vector_space(mesh, 3), lambda x: 3e6 * x[:2] ** 2)
    z = bqe.LinearProblem(*flow_forms(Z, force=force), [bqe.velocity(Z.sub(0), boundary(mesh))])
    assert abs(bqe.evaluate(z.solve().sub(0), POINTS)).max() < 1e-8


@pytest.mark.parallel
def test_stock_solvers_and_constants_at_higher_degree():
    mesh = square(3)
    W, edges = scalar_space(mesh, 5), boundary(mesh)
    for bc in (
        bqe.simply_supported(W, edges, 2.0),
        fem.dirichletbc(constant(mesh, 2.0), fem.locate_dofs_topological(W, 1, edges), W),
    ):
        w = dolfinx.fem.petsc.LinearProblem(*plate_forms(W, load=0.0), bcs=[bc], **LU).solve()
        assert_allclose(bqe.evaluate(w, POINTS), 2, atol=1e-9)


@pytest.mark.parallel
def test_eigenvalues_and_rigid_motions_at_higher_degree():
    W = scalar_space(square(8, move=TURN), 5)
    a, L = plate_forms(W)
    mass = inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * dx
    (first,), _ = bqe.EigenProblem(a, mass, [bqe.clamped(W, boundary(W.mesh))]).solve()
    assert first == pytest.approx(1294.93397959, rel=1e-5)
    with pytest.raises(ValueError, match="unsupported"):
        bqe.LinearProblem(a, L, [bqe.point_support(W, TURN([[0, 0], [1, 1]]))]).solve()


@pytest.mark.parallel
def test_a_pressure_that_does_not_match_is_named():
    def solve(cell, degree, pressure):
        element = basix.ufl.mixed_element([bqe.brinkman_element(cell, degree=degree), pressure])
        Z = fem.functionspace(square(2, cell), element)
        walls = bqe.velocity(Z.sub(0), boundary(Z.mesh))
        return bqe.LinearProblem(*flow_forms(Z, force=(1.0, 0.0)), [walls]).solve()

    for degree, pressure in [(2, bqe.pressure_element()), (1, bqe.pressure_element(degree=1))]:
        with pytest.raises(ValueError, match=rf"pressure_element\(cell, degree={degree - 1}\)"):
            solve("quadrilateral", degree, pressure)
    z = solve("triangle", 2, basix.ufl.element("DG", "triangle", 1))
    assert_allclose(bqe.evaluate(z, POINTS), (POINTS[:, :1] - 0.5) * [0, 0, 1], atol=1e-10)
