"""Kernels on meshes of geometry degree 2 to 4."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from numpy.testing import assert_allclose
from ufl import div, dS, ds, dx, grad, inner, jump

import basix_quad_elements as bqe
from basix_quad_elements.mesh.parts import parts
from basix_quad_elements.shapes.cells import CELLS
from basix_quad_elements.shapes.geometry import CoordinateElement
from curved import derivatives, grid, ring

POINTS = np.array([[0.2, 0.3], [0.7, 0.1], [0.0, 0.4], [0.0, 0.0]])
CASES = [
    ("quadrilateral", 2, 3, "equispaced"),
    ("quadrilateral", 3, 2, "equispaced"),
    ("quadrilateral", 5, 4, "gll_warped"),
    ("triangle", 2, 2, "equispaced"),
    ("triangle", 4, 3, "gll_warped"),
]


def patchwork(cell, p, variant, scale=1.0, shift=0.0, **options):
    """Curved cells, straight ones, and straight ones with nodes moved inside or along an edge."""
    element = CoordinateElement(CELLS[cell], p, variant)

    def place(x):
        moves = 0.005 * np.sin(9 * x[..., ::-1] + [1, 2]) * (x[..., :1] < 0.3)
        moves[:, : element.cell.num_vertices] = 0
        moves[:, element.edge_nodes, 0] += 0.01 * (x[:, element.edge_nodes, 1] > 1 - 1e-12)
        moves[:, element.cell.num_vertices * p :] += 0.002
        return scale * (x + moves) + shift

    return grid(cell, p, 4, 3, place, variant, **options)


def elements(cell, k, dtype=np.float64):
    makers = bqe.zienkiewicz_element, bqe.brinkman_element, bqe.pressure_element
    return [make(cell, dtype, degree=k - i) for i, make in enumerate(makers)]


def random_function(mesh, element):
    u = fem.Function(fem.functionspace(mesh, element), dtype=mesh.geometry.x.dtype)
    u.x.array[:] = np.random.default_rng(mesh.comm.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def assert_kernels_equal_numpy(mesh, k, tolerance):
    (part,), dtype = parts(mesh), mesh.geometry.x.dtype
    assert 0.2 < part.geometry().curved.mean() < 0.8
    for element in elements(part.cell.name, k, dtype)[: 2 + (k > 2)]:
        u = random_function(mesh, element)
        expected = derivatives(u.function_space, u.x.array, POINTS, 1)[:, 1:].transpose(0, 2, 3, 1)
        found = fem.Expression(grad(u), POINTS.astype(dtype), dtype=dtype).eval(mesh, part.cells)
        assert_allclose(
            found.reshape(expected.shape), expected, atol=tolerance * abs(expected).max()
        )


@pytest.mark.parametrize(("cell", "k", "p", "variant"), CASES)
def test_the_c_equals_numpy_on_curved_cells_in_any_units_and_place(cell, k, p, variant):
    for scale, shift, tolerance in [(1, 0, 1e-11), (1e-7, 0, 1e-11), (1, 1e5, 1e-8)]:
        mesh = patchwork(cell, p, variant, scale, shift, comm=MPI.COMM_SELF)
        assert_kernels_equal_numpy(mesh, k, tolerance)


def test_single_precision_finds_the_same_straight_cells():
    mesh = patchwork(
        "quadrilateral", 2, "equispaced", shift=3, dtype=np.float32, comm=MPI.COMM_SELF
    )
    assert_kernels_equal_numpy(mesh, 2, 1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "k", "p", "variant"), [CASES[0], CASES[4]])
def test_each_cells_mass_balances_and_moments_are_continuous(cell, k, p, variant):
    mesh = patchwork(cell, p, variant)
    w, u, _ = (random_function(mesh, element) for element in elements(cell, k))
    n, q = ufl.FacetNormal(mesh), ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    flux = inner(u, n) * q
    # Each cell's own test function also meets the jumps in its edges' fluxes.
    outflow = flux * ds + ufl.avg(inner(u, n) * q) * 2 * dS
    jumps = (jump(u, n) + jump(u, ufl.perp(n)) + jump(grad(w), n)) * ufl.avg(q)
    for form in (div(u) * q * dx - outflow, jumps * dS(degree=30)):
        balance = fem.assemble_vector(fem.form(form))
        balance.scatter_reverse(la.InsertMode.add)
        assert abs(balance.array[: balance.index_map.size_local]).max() < 1e-11


@pytest.mark.parametrize(("cell", "k", "p", "variant"), [CASES[1], CASES[3]])
def test_matrices_loads_and_functionals_agree_beside_a_stock_field(cell, k, p, variant):
    mesh = patchwork(cell, p, variant, comm=MPI.COMM_SELF)
    stock = basix.ufl.element("P", cell, 2)
    z = random_function(mesh, basix.ufl.mixed_element([*elements(cell, k), stock]))

    def energy(trial, test):
        (w, u, p, c), (v, s, q, d) = ufl.split(trial), ufl.split(test)
        inside = w * v + inner(u, s) + p * q + inner(grad(c), s) + div(grad(c)) * v + div(u) * d
        edges = jump(grad(w), ufl.FacetNormal(mesh)) * ufl.avg(d) + jump(p) * jump(v)
        return inside * dx + edges * dS + w * d * ds

    Z = z.function_space
    A = fem.assemble_matrix(fem.form(energy(ufl.TrialFunction(Z), ufl.TestFunction(Z)))).to_scipy()
    b = fem.assemble_vector(fem.form(energy(z, ufl.TestFunction(Z)))).array
    assert_allclose(A @ z.x.array, b, atol=1e-11 * abs(b).max())


def test_straight_cells_give_the_same_matrix_whatever_the_degree_of_the_geometry(cell):
    def eigenvalues(p):
        mesh = grid(cell, p, 2, 2, lambda x: x + 100, comm=MPI.COMM_SELF)
        W = fem.functionspace(mesh, bqe.zienkiewicz_element(cell))
        w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        form = fem.form(inner(grad(grad(w)), grad(grad(v))) * dx)
        return np.linalg.eigvalsh(fem.assemble_matrix(form).to_dense())

    assert_allclose(eigenvalues(3), eigenvalues(1), atol=1e-7)


@pytest.mark.parallel
def test_a_bent_cell_is_judged_by_the_degree_and_a_folded_one_refused():
    def compile_on(mesh, k):
        W = fem.functionspace(mesh, bqe.zienkiewicz_element("quadrilateral", degree=k))
        fem.form(ufl.TestFunction(W) * dx)

    coarse = ring("quadrilateral", 2, 2, around=4, everywhere=True, distortion=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compile_on(coarse, 4)
        assert not caught
        compile_on(coarse, 2)
    assert coarse.comm.allreduce(any("bends too far" in str(w.message) for w in caught))
    with pytest.raises(ValueError, match=r"cell \d+ at \(.*\) is folded"):
        compile_on(ring("quadrilateral", 2, 8, around=1), 2)
