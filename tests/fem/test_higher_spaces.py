"""Kernels, interpolation and the exact sequence above the lowest degree."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from test_de_rham import interior, mapped
from ufl import div, dS, dx, grad, inner, jump

import basix_quad_elements as bqe
from basix_quad_elements.fem.dofs import dof_signs, require_family
from basix_quad_elements.mesh.parts import parts
from meshes import physical, square
from problems import (
    curl,
    integral,
    interpolant,
    norm,
    plate_forms,
    pressure_space,
    random_function,
    scalar_space,
    vector_space,
)

CASES = [(3, "triangle"), (4, "mixed"), (5, "quadrilateral")]
POINTS = np.random.default_rng(0).uniform(0.01, 0.99, (40, 2))


def spaces(mesh, k):
    return scalar_space(mesh, k), vector_space(mesh, k - 1), pressure_space(mesh, k - 2)


def power(n, a=1.0):
    return lambda x: (0.3 + a * x[0] - 0.6 * x[1]) ** n + x[1] ** n


@pytest.mark.parametrize("k", [3, 4, 5])
def test_c_tables_equal_the_numpy_ones_at_higher_degree(cell, k):
    mesh = square(3, cell)
    mesh.geometry.x[:, 0] += 0.4 * mesh.geometry.x[:, 1]
    fields = spaces(mesh, k)
    z = ufl.TestFunction(
        fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element() for V in fields]))
    )
    vertices, images = physical(mesh, POINTS[:11] / 2)
    cells = np.arange(len(vertices))
    found = fem.Expression(ufl.as_tensor([z, z.dx(0), z.dx(1)]), POINTS[:11] / 2).eval(mesh, cells)
    for V, components in zip(fields, ([0], [1, 2], [3]), strict=True):
        family = require_family(V, "")
        expected = bqe.tabulate(family.name, vertices, images, 1, degree=family.degree)
        expected = expected.transpose(0, 2, 1, 4, 3)
        expected *= dof_signs(family, parts(mesh)[0], cells)[:, None, None, None]
        mine, found = np.split(found, [expected.shape[-1]], axis=-1)
        assert_allclose(mine[:, :, :, components], expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
def test_every_simd_width_gives_the_same_matrix_at_higher_degree(flag):
    a, _ = plate_forms(scalar_space(square(2), 5), tension=3.0, poisson=0.3)
    default = fem.assemble_matrix(fem.form(a)).to_dense()
    other = fem.assemble_matrix(fem.form(a, jit_options={"cffi_extra_compile_args": [flag]}))
    assert_allclose(other.to_dense(), default, atol=1e-10 * abs(default).max())


@pytest.mark.parallel
@pytest.mark.parametrize("k", [3, 4, 5])
def test_callables_are_interpolated_exactly_on_the_polynomials_of_each_degree(kind, k):
    for V, function in zip(
        spaces(square(3, kind), k),
        [power(k), lambda x: np.array([power(k - 1)(x), power(k - 1, -2)(x)]), power(k - 2)],
        strict=True,
    ):
        assert_allclose(
            bqe.evaluate(interpolant(V, function), POINTS), function(POINTS.T).T, atol=1e-10
        )


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "kind"), CASES)
def test_the_sequence_commutes_with_interpolation_at_higher_degree(k, kind):
    W, V, P = spaces(square(3, kind), k)
    C, D = bqe.curl_matrix(W, V), bqe.divergence_matrix(V, P)
    w, u = random_function(W), random_function(V)
    for image, exact in [(mapped(C, w, V), curl(w)), (mapped(D, u, P), div(u))]:
        assert norm(image - exact) < 1e-11 * np.linalg.norm(bqe.evaluate(image, POINTS))

    def f(x):
        return x[0] ** 4 * x[1] ** 2 - x[1] ** 6

    def curl_f(x):
        return [2 * x[0] ** 4 * x[1] - 6 * x[1] ** 5, -4 * x[0] ** 3 * x[1] ** 2]

    def div_of_both_f(x):
        return curl_f(x)[0] - curl_f(x)[1]

    curls = mapped(C, interpolant(W, f), V), interpolant(V, curl_f)
    both_f = interpolant(V, lambda x: [f(x), f(x)])
    for image, expected in [curls, (mapped(D, both_f, P), interpolant(P, div_of_both_f))]:
        assert_allclose(image.x.array, expected.x.array, atol=1e-11)

    psi = bqe.stream_function(mapped(C, w, V))
    expected = bqe.evaluate(w, POINTS) - bqe.evaluate(w, (0, 0))
    assert_allclose(bqe.evaluate(psi, POINTS), expected, atol=1e-8)
    with pytest.raises(ValueError, match="no stream function"):
        bqe.stream_function(u)


@pytest.mark.parametrize(("k", "kind"), CASES)
def test_the_sequence_is_exact_but_for_the_hole_at_higher_degree(k, kind):
    W, V, P = spaces(square(4, kind, hole=True), k)
    w, v, p = interior(W), interior(V), interior(P)
    C = bqe.curl_matrix(W, V)[:, :][np.ix_(v, w)]
    D = bqe.divergence_matrix(V, P)[:, :][np.ix_(p, v)]
    assert abs(D @ C).max() < 1e-11
    assert (np.linalg.matrix_rank(C), np.linalg.matrix_rank(D)) == (len(w), len(p) - 1)
    assert len(v) - (len(p) - 1) == len(w) + 1


def inf_sup(n, k, cell):
    _, V, P = spaces(square(n, cell, comm=MPI.COMM_SELF), k)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = fem.assemble_matrix(fem.form(inner(grad(u), grad(v)) * dx)).to_dense().real
    vertices = parts(V.mesh)[0].coordinates()
    areas = abs(np.linalg.det(vertices[:, 1:3] - vertices[:, :1])) / 2
    if cell == "quadrilateral":
        areas += abs(np.linalg.det(vertices[:, 1:3] - vertices[:, 3:])) / 2
    B = bqe.divergence_matrix(V, P)[:, :].real
    B[P.dofmap.list] *= np.sqrt(areas)[:, None, None]
    A, B = A[np.ix_(interior(V), interior(V))], B[:, interior(V)]
    return np.sqrt(scipy.linalg.eigvalsh(B @ np.linalg.solve(A, B.T))[1])


@pytest.mark.parametrize(
    ("k", "cell"), [(3, "quadrilateral"), (4, "triangle"), (5, "quadrilateral")]
)
def test_the_inf_sup_constant_stays_bounded_at_higher_degree(k, cell):
    constants = [inf_sup(n, k, cell) for n in (4, 8)]
    assert constants[1] > max(0.8 * constants[0], 0.05)


@pytest.mark.parallel
def test_a_function_is_its_own_interpolant_and_its_moments_are_continuous():
    mesh = square(3)
    W, V, P = spaces(mesh, 4)
    Z = fem.functionspace(mesh, basix.ufl.mixed_element([S.ufl_element() for S in (W, V, P)]))
    z = random_function(Z)
    assert_allclose(interpolant(Z, z).x.array, z.x.array, atol=1e-9)

    w, u, _ = ufl.split(z)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    quadratic = power(2)(x)
    jumps = jump(w, n)[0] + jump(grad(w), n) + jump(u, ufl.perp(n)) + x[0] * jump(u, n)
    assert abs(integral(quadratic * jumps * dS)) < 1e-9 * integral(abs(jumps) * dS).real


@pytest.mark.parallel
def test_vector_valued_copies_take_the_signs_of_their_edges():
    mesh = square(3)
    element = basix.ufl.blocked_element(bqe.zienkiewicz_element(degree=4), (2,))
    V, x = fem.functionspace(mesh, element), ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    given = interpolant(V, lambda x: [power(4)(x), power(3, 2)(x)])
    assert norm(given - ufl.as_vector([power(4)(x), power(3, 2)(x)])) < 1e-11
    projected = bqe.LinearProblem(inner(u, v) * dx, inner(given, v) * dx).solve()
    assert_allclose(projected.x.array, given.x.array, atol=1e-9)


@pytest.mark.parallel
def test_interpolation_between_non_matching_meshes_at_higher_degree():
    source = interpolant(scalar_space(square(3, "triangle"), 4), power(3))
    for V in (scalar_space(square(4), 5), pressure_space(square(4), 3)):
        cells, target = np.arange(len(V.dofmap.list), dtype=np.int32), fem.Function(V)
        data = fem.create_interpolation_data(V, source.function_space, cells, 1e-12)
        target.interpolate_nonmatching(source, cells, data)
        assert_allclose(bqe.evaluate(target, POINTS), power(3)(POINTS.T), atol=1e-9)


def test_the_meaning_and_order_of_higher_dofs_is_pinned():
    """People save vectors. If this fails, their files would change meaning."""
    mesh = bqe.create_unit_square(MPI.COMM_SELF, 1)
    mesh.geometry.x[:] *= 2
    W, V, P = spaces(mesh, 4)
    w, u = interpolant(W, lambda x: x[0] * x[1]), interpolant(V, lambda x: [x[0] ** 2, x[0]])
    bottom = [0, -2, -2 / 3]  # The mean, then two moments of the slope to the right of the edge.
    assert_allclose(w.x.array[W.dofmap.list[0, 12:15]], bottom, atol=1e-12)
    assert_allclose(u.x.array[V.dofmap.list[0, 8:12]], [-2, -2 / 3, 8 / 3, 4 / 3], atol=1e-12)
    assert_allclose(u.x.array[V.dofmap.list[0, 24:]], [8 / 3**0.5, 0, 0, 0, 0], atol=1e-12)
    assert_allclose(interpolant(P, lambda x: x[1]).x.array, [1, 0, 3**-0.5, 0, 0, 0], atol=1e-12)

    for S, name, slot in [(W, "mean", 12), (W, "slope_1", 14), (V, "circulation", 10)]:
        dofs = bqe.named_dofs(S, name)
        assert dofs.indices[dofs.coordinates[:, 1] == 0] == S.dofmap.list[0, slot]
    assert_allclose(bqe.named_dofs(V, "source_1").coordinates, [[1, 1]])
    assert_allclose(P.tabulate_dof_coordinates(), [[1, 1, 0]] * 6)


def test_elements_name_their_degrees_and_their_partners():
    assert bqe.pressure_element("triangle") == basix.ufl.element("DG", "triangle", 0)
    assert [bqe.zienkiewicz_element(degree=k).dim for k in (2, 3, 4, 5)] == [12, 16, 24, 32]
    assert [bqe.brinkman_element(degree=k).dim for k in (1, 2, 3, 4)] == [12, 18, 29, 41]
    assert [bqe.brinkman_element(degree=k).embedded_subdegree for k in (2, 3, 4)] == [2, 3, 4]
    mesh = square(2)
    W, V, _ = spaces(mesh, 4)
    with pytest.raises(ValueError, match="maps into the brinkman element of degree 3, not 1"):
        bqe.curl_matrix(W, vector_space(mesh))
    with pytest.raises(ValueError, match="pressure element of degree 2, not 0"):
        bqe.divergence_matrix(V, pressure_space(mesh))
    with pytest.raises(TypeError, match=r"pressure_element\(cell, degree=2\)"):
        bqe.divergence_matrix(V, fem.functionspace(mesh, ("DG", 2)))
    with pytest.warns(UserWarning, match="quadrature degree 7 is too low"):
        fem.form(ufl.conj(ufl.TestFunction(W)) * dx(degree=7))
