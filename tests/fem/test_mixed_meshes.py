"""Inner edges, Expressions and stock elements on meshes of quadrilaterals and triangles."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from numpy.testing import assert_allclose
from ufl import avg, dS, dx, grad, inner, jump

import basix_quad_elements as bqe
from basix_quad_elements.fem.assembly import assemble_vector, compile_form
from basix_quad_elements.fem.dofs import num_owned
from basix_quad_elements.mesh.parts import parts
from meshes import boundary, square
from problems import (
    constant,
    integral,
    interpolant,
    quadratic,
    random_function,
    scalar_space,
    vector_space,
)

pytestmark = pytest.mark.parallel


def points_of(mesh, cells, reference):
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    return np.column_stack([1 - reference.sum(axis=1), reference]) @ corners


@pytest.mark.three_ranks
def test_inner_edges_of_all_kinds_obey_the_divergence_theorem():
    mesh = square(4, "mixed")
    u = random_function(vector_space(mesh))
    q = interpolant(fem.functionspace(mesh, ("DG", 0)), lambda x: np.sin(9 * x[0]) + x[1])
    n = ufl.FacetNormal(mesh)
    fluxes = jump(q * u, n) * dS + q * inner(u, n) * ufl.ds
    assert integral(fluxes) == pytest.approx(integral(q * ufl.div(u) * dx), rel=1e-11)


def test_inner_edges_are_the_true_ones_and_follow_the_mesh():
    mesh = square(4, "mixed")
    one = interpolant(scalar_space(mesh), 1.0)
    form = fem.form(avg(one * ufl.CellDiameter(mesh)) * dS)

    def perimeters_times_diameters():
        total = 0
        for part in parts(mesh):
            z = part.coordinates(slice(part.num_owned)) @ [1, 1j]
            lengths = abs(np.diff(z[:, part.cell.edges]))[..., 0]
            lengths[np.isin(part.edges()[: part.num_owned], boundary(mesh))] = 0
            total += lengths.sum(axis=1) @ abs(z[:, None] - z[..., None]).max(axis=(1, 2))
        return mesh.comm.allreduce(total)

    for _ in range(2):
        found = mesh.comm.allreduce(fem.assemble_scalar(form))
        assert found == pytest.approx(perimeters_times_diameters() / 2)
        mesh.geometry.x[:, 0] *= 3


def test_cell_sizes_are_those_of_the_true_cells():
    mesh = square(4, "mixed")
    one = interpolant(scalar_space(mesh), 1.0)
    count = mesh.comm.allreduce(sum(part.num_owned for part in parts(mesh)))
    assert integral(one / ufl.CellVolume(mesh) * dx) == pytest.approx(count)
    with pytest.raises(ValueError, match="no Circumradius; use CellDiameter"):
        fem.form(one * ufl.Circumradius(mesh) * dx)


def test_expressions_are_evaluated_on_the_true_cells():
    mesh = square(4, "mixed")
    cell = mesh.basix_cell()
    elements = [bqe.brinkman_element(cell, degree=2), bqe.pressure_element(cell, degree=1)]
    z = random_function(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
    T = fem.Function(fem.functionspace(mesh, ("DG", 1, (3,))))
    reference = T.function_space.element.interpolation_points
    expression = fem.Expression(z, reference)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    for _ in range(2):
        x = points_of(mesh, cells, reference).reshape(-1, 3)
        expected = z.eval(x, np.repeat(cells, 3))
        T.interpolate(expression)
        assert_allclose(T.eval(x, np.repeat(cells, 3)), expected, atol=1e-9)
        assert_allclose(expression.eval(mesh, cells).reshape(-1, 3), expected, atol=1e-9)
        mesh.geometry.x[:, 1] += 0.3 * mesh.geometry.x[:, 0] ** 2
    with pytest.raises(ValueError, match="that mesh only"):
        expression.eval(square(4, "mixed"), cells)


def test_a_stock_field_means_the_same_as_in_dolfinx():
    mesh = square(4, "mixed")
    T = random_function(fem.functionspace(mesh, ("Lagrange", 2)))
    w, x = interpolant(scalar_space(mesh), quadratic), ufl.SpatialCoordinate(mesh)
    ours, stock = (integral(f * T * dx + f * ufl.dP) for f in (w, quadratic(x)))
    assert ours == pytest.approx(stock)

    points = np.random.default_rng(0).uniform(size=(40, 2))
    product = interpolant(fem.functionspace(mesh, ("Lagrange", 4)), w * T)
    assert_allclose(bqe.evaluate(product, points), quadratic(points.T) * bqe.evaluate(T, points))
    T.interpolate(w)
    assert_allclose(interpolant(w.function_space, T).x.array, w.x.array, atol=1e-10)


def test_a_plate_and_a_discontinuous_temperature_are_solved_together():
    """Both exact solutions are polynomials that the elements contain."""
    mesh = square(4, "mixed")
    cell, x, n = mesh.basix_cell(), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    elements = [bqe.zienkiewicz_element(cell), basix.ufl.element("DG", cell, 1)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (w, T), (v, S) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    exact, penalty = 1 + 2 * x[0] - x[1], 40 / ufl.CellDiameter(mesh)

    a = (inner(grad(grad(w)), grad(grad(v))) + inner(T, v) + inner(grad(T), grad(S))) * dx
    a += inner(avg(penalty) * jump(T, n) - avg(grad(T)), jump(S, n)) * dS
    a += inner(penalty * T - inner(grad(T), n), S) * ufl.ds
    L = inner(exact, v) * dx + inner(penalty * exact, S) * ufl.ds
    z = bqe.LinearProblem(a, L, [bqe.clamped(Z.sub(0), boundary(mesh), quadratic)]).solve()
    points = np.random.default_rng(0).uniform(size=(2, 40))
    expected = [quadratic(points), 1 + 2 * points[0] - points[1]]
    assert_allclose(bqe.evaluate(z, points.T).T, expected, atol=1e-9)


def test_a_first_order_test_function_is_the_same_in_every_term():
    mesh = square(4, "mixed")
    P = fem.functionspace(mesh, ("Lagrange", 1))
    S, one = ufl.TestFunction(P), interpolant(scalar_space(mesh), 1.0)
    ours = assemble_vector(compile_form(inner(one, S) * dx), P, one.dtype)
    stock = fem.assemble_vector(fem.form(inner(constant(mesh, 1.0), S) * dx))
    stock.scatter_reverse(la.InsertMode.add)
    assert_allclose(ours, stock.array[: num_owned(P)])


def test_a_first_order_field_is_the_same_as_trial_function_coefficient_and_point_value():
    mesh = square(4, "mixed")
    P, W = fem.functionspace(mesh, ("Lagrange", 1)), scalar_space(mesh)
    T, one = random_function(P), interpolant(W, 1.0)
    stock = integral(constant(mesh, 1.0) * T * dx)
    weights = assemble_vector(compile_form(inner(one, ufl.TestFunction(P)) * dx), P, one.dtype)
    assert mesh.comm.allreduce(weights @ T.x.array[: num_owned(P)]) == pytest.approx(stock)
    assert integral(one * T * dx) == pytest.approx(stock)

    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    x = points_of(mesh, cells, np.array([[0.3, 0.4]]))[:, 0]
    x, values = (np.vstack(mesh.comm.allgather(each)) for each in (x, T.eval(x, cells)))
    assert_allclose(bqe.evaluate(T, x), values[:, 0])
    assert_allclose(bqe.evaluate(one * T, x), values[:, 0])


def test_a_continuous_or_unused_field_adds_no_diagonals_to_the_inner_edges():
    mesh = square(4, "mixed")
    cell, one = mesh.basix_cell(), interpolant(scalar_space(mesh), 1.0)
    stock = [basix.ufl.element(name, cell, 1) for name in ("P", "DG")]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element([one.ufl_element(), *stock]))
    w, continuous, broken = ufl.split(interpolant(Z, (1.0, 1.0, 1.0)))
    true_edges, all_edges = integral(avg(one) * dS), integral(constant(mesh, 1.0) * dS)
    assert all_edges.real > true_edges.real + 1
    assert integral(avg(w * continuous) * dS) == pytest.approx(true_edges)
    assert integral(avg(broken) * dS) == pytest.approx(all_edges)
    assert integral(avg(w + continuous.dx(0)) * dS) == pytest.approx(all_edges)
