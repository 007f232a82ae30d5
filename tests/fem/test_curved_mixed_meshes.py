"""Forms and Expressions on curved meshes of quadrilaterals and triangles."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import basix_quad_elements as bqe
from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.assembly import assemble_vector, compile_form
from basix_quad_elements.fem.dofs import cell_dofs, dof_signs
from basix_quad_elements.fem.evaluation.user_data import sample
from basix_quad_elements.fem.mixed_cells.form_transfer import element_on
from basix_quad_elements.mesh.parts import AllHalves, parts
from basix_quad_elements.shapes.tabulation import jets
from curved import bend, of_degree
from meshes import square
from problems import integral, random_function, scalar_space, vector_space

pytestmark = pytest.mark.parallel
POINTS = np.array([[0.2, 0.3], [0.7, 0.1], [0.0, 0.4], [0.0, 0.0]])


def mixed(p, **options):
    return of_degree(square(4, "mixed", **options), p)


def numpy_gradients(u, part, x):
    """At physical points of a part's cells: (cells, points, components, 2)."""
    family, element = family_of(u.ufl_element()), element_on(part.cell.name, u.ufl_element())
    dofs, signs = (
        cell_dofs(u.function_space, part, element),
        dof_signs(family, part, np.arange(len(part.cells))),
    )
    amounts = (u.x.array[dofs] * signs).T[..., None]
    return jets(family, part.geometry(), amounts, x, 1)[:, 1:, :, 0].transpose(0, 2, 3, 1)


@pytest.mark.parametrize(
    ("make", "degree", "p", "dtype"),
    [
        (bqe.zienkiewicz_element, 2, 2, np.float32),
        (bqe.brinkman_element, 2, 3, np.float64),
        (bqe.pressure_element, 2, 4, np.float64),
    ],
)
def test_the_halves_kernels_equal_numpy_as_the_nodes_move(make, degree, p, dtype):
    mesh = mixed(p, dtype=dtype)
    u = fem.Function(fem.functionspace(mesh, make("triangle", dtype, degree=degree)), dtype=dtype)
    u.x.array[:] = np.random.default_rng(0).normal(size=len(u.x.array))
    expression, halves = fem.Expression(grad(u), POINTS.astype(dtype), dtype=dtype), AllHalves(mesh)
    for size in (0, 0.1):
        bend(mesh, size)
        found, x = expression.eval(mesh, halves.cells), halves.geometry().push_forward(POINTS)
        for part in parts(mesh):
            for cells in part.pieces.T:
                expected = numpy_gradients(u, part, x[cells])
                tolerance = (1e-5 if dtype == np.float32 else 1e-11) * abs(expected).max(initial=0)
                assert_allclose(found[cells].reshape(expected.shape), expected, atol=tolerance)


def test_true_cells_and_halves_give_the_same_vector_as_the_nodes_move():
    mesh = mixed(2)
    W = scalar_space(mesh, 3)
    w, v = random_function(W), ufl.TestFunction(W)
    one = fem.Function(fem.functionspace(mesh, ("P", 1)))
    one.x.array[:] = 1
    forms = [
        compile_form(f * inner(grad(w), grad(v)) * dx(degree=28) + f * w * v * ds(degree=30))
        for f in (1, one)
    ]
    for size in (0, 0.1):
        bend(mesh, size)
        on_parts, on_halves = (assemble_vector(form, W, w.dtype) for form in forms)
        assert_allclose(on_parts, on_halves, atol=1e-11 * abs(on_parts).max())


def test_each_cells_mass_balances_and_moments_are_continuous():
    mesh = bend(mixed(3))
    w, u = random_function(scalar_space(mesh)), random_function(vector_space(mesh))
    Q = fem.functionspace(mesh, ("DG", 0))
    n, q = ufl.FacetNormal(mesh), ufl.TestFunction(Q)
    balance = div(u) * q * dx - inner(u, n) * q * ds - jump(u * q, n) * dS
    jumps = (jump(u, n) + jump(u, ufl.perp(n)) + jump(grad(w), n)) * avg(q) * dS(degree=30)
    for form in (balance, jumps):
        assert abs(assemble_vector(compile_form(form), Q, u.dtype)).max() < 1e-11


def test_a_folded_half_is_refused_only_where_it_is_integrated_over():
    mesh = mixed(2)
    w, first = random_function(scalar_space(mesh)), parts(mesh)[0].cells[:1]
    tip, diagonal = mesh.geometry.dofmaps[0][first].T[[0, 3]]
    mesh.geometry.x[diagonal] = mesh.geometry.x[tip]
    assert np.isfinite(integral(w * dx))
    with pytest.raises(ValueError, match=r"half of a quadrilateral at \(.*\) is folded"):
        fem.form(avg(w) * dS)


def test_cell_sizes_are_those_of_the_true_cells():
    mesh = bend(mixed(2))
    one = fem.Function(fem.functionspace(mesh, bqe.pressure_element("triangle", degree=1)))
    per_volume, total = fem.Constant(mesh, 0.0), 0
    for part in parts(mesh):
        z = part.coordinates(slice(part.num_owned)) @ [1, 1j]
        total += abs(z[:, None] - z[..., None]).max(axis=(1, 2)).sum()
    form = (ufl.CellDiameter(mesh) / ufl.CellVolume(mesh) + per_volume * one) * dx
    assert integral(form) == pytest.approx(mesh.comm.allreduce(total), rel=1e-12)


@pytest.mark.parametrize(("size", "tolerance"), [(0, 1e-10), (0.1, 1e-6)])
def test_a_stock_field_of_the_halves_is_sampled_on_the_true_cells(size, tolerance):
    mesh = bend(mixed(2), size)
    T, halves = random_function(fem.functionspace(mesh, ("P", 2))), AllHalves(mesh)
    points = np.vstack([POINTS, 1 - POINTS, [[0.45, 0.5], [0.55, 0.5]]])
    part = parts(mesh)[0]
    x = part.geometry().push_forward(points)
    in_first = halves.geometry(part.cells).pull_back(x).sum(axis=2) <= 1
    cells = np.where(in_first, part.pieces[:, :1], part.pieces[:, 1:]).ravel()
    expected = T.eval(np.pad(x.reshape(-1, 2), [(0, 0), (0, 1)]), cells)
    found = sample(T, part, np.arange(len(part.cells), dtype=np.int32), points)
    assert_allclose(found.ravel(), expected.ravel(), atol=tolerance)
