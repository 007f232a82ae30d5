import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose

import basix_quad_elements as bqe
from basix_quad_elements.fem.evaluation.user_data import as_field, values_on_cells
from basix_quad_elements.mesh.parts import parts
from curved import ring
from meshes import boundary, disc, square
from plates import curvatures, deflection, edges_where
from problems import flow_forms, flow_space, scalar_space

pytestmark = pytest.mark.filterwarnings("error")


def clamped(mesh, degree, **options):
    W = scalar_space(mesh, degree)
    return deflection(W, [bqe.clamped(W, boundary(mesh), **options)], nu=0.3)


def at_nodes(field):
    """The positions of a recovered field's nodes, and its values there."""
    x = field.function_space.tabulate_dof_coordinates()[:, :2]
    return x, field.x.array.reshape(len(x), *field.ufl_shape)


def true_error(mesh, field, exact, factors=1.0):
    """The L² norm of a difference over the curved cells, by another rule than recovery's."""
    squares = 0.0
    for part in parts(mesh):
        cells = np.arange(part.num_owned, dtype=np.int32)
        geometry = part.geometry(cells)
        points, weights = geometry.quadrature(6)
        found = values_on_cells(as_field(field, mesh), part, cells, np.zeros(0), points)[1]
        misfit = found - np.stack(exact(*np.moveaxis(geometry.push_forward(points), 2, 0)), axis=2)
        squares += (weights[..., None] * abs(misfit) ** 2 * factors).sum()
    return mesh.comm.allreduce(squares) ** 0.5


def disc_curvatures(x, y):
    """Those of (1 − r²)² / 64."""
    return (3 * x * x + y * y - 1) / 16, x * y / 8, (x * x + 3 * y * y - 1) / 16


def gmshs_disc(quadrilaterals):
    """The unit disc with 64 second-order edges, as DOLFINx reads it."""
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1])
        gmsh.model.mesh.setTransfiniteCurve(1, 65)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
        return dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
    finally:
        gmsh.finalize()


@pytest.mark.parallel
def test_a_clamped_disc_of_64_arcs_has_its_moment_and_shear_up_to_the_rim(kind):
    mesh = bqe.curve(disc(16, kind)) if kind == "mixed" else gmshs_disc(kind == "quadrilateral")
    w = clamped(mesh, 4)
    x, M = at_nodes(bqe.bending_moments(w, 1, 0.3))
    radial = (1.3 - 3.3 * (x**2).sum(axis=1)) / 16
    assert_allclose(np.einsum("pij,pi,pj->p", M, x, x), radial * (x**2).sum(axis=1), atol=1e-3 / 8)
    x, Q = at_nodes(bqe.shear_forces(w, 1, 0.3))
    assert np.linalg.norm(Q + x / 2, axis=1).max() < 0.02 / 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "degree", "p"), [("quadrilateral", 2, 2), ("mixed", 4, 2), ("quadrilateral", 5, 4)]
)
def test_a_discs_error_is_tracked_and_its_hessian_recovered(kind, degree, p):
    mesh = bqe.curve(disc(6, kind), p)
    w = clamped(mesh, degree)
    error = true_error(mesh, curvatures(w), disc_curvatures, [1, 2, 1])
    assert 0.5 < bqe.error_indicator(w).total / error < 2
    H = bqe.recover_hessian(w)
    recovered = ufl.as_vector([H[0, 0], H[0, 1], H[1, 1]])
    assert true_error(mesh, recovered, disc_curvatures, [1, 2, 1]) < error


@pytest.mark.parallel
def test_marking_and_refining_a_curved_disc_lowers_its_true_error():
    mesh, errors = bqe.curve(disc(4, "mixed")), []
    for _ in range(3):
        w = clamped(mesh, 4)
        errors.append(true_error(mesh, curvatures(w), disc_curvatures, [1, 2, 1]))
        mesh = bqe.refine(mesh, cells=bqe.mark(bqe.error_indicator(w), 0.9))
    assert errors[-1] < errors[0] / 4


@pytest.mark.parallel
def test_the_error_of_couettes_flow_is_tracked():
    mesh = ring("quadrilateral", 2, 3)
    Z = flow_space(mesh, 2)
    bcs = [bqe.velocity(Z.sub(0), boundary(mesh), lambda x: [-x[1], x[0]] / (x**2).sum(axis=0))]
    u = bqe.LinearProblem(*flow_forms(Z, alpha=0.0), bcs).solve().sub(0)

    def gradient(x, y):
        return (
            np.array([2 * x * y, y * y - x * x, y * y - x * x, -2 * x * y]) / (x * x + y * y) ** 2
        )

    assert 0.5 < bqe.error_indicator(u).total / true_error(mesh, ufl.grad(u), gradient) < 2


@pytest.mark.parallel
def test_a_round_line_support_and_a_round_change_of_thickness_are_found():
    # The chords of so few arcs are too far from their tangents to pass for level.
    mesh = ring(
        "quadrilateral", 4, 4, around=2.75, everywhere=True, distortion=0, variant="equispaced"
    )
    W, wall = scalar_space(mesh, 5), edges_where(mesh, lambda z: np.isclose(abs(z), 0.7))
    w = deflection(W, [bqe.simply_supported(W, wall)])
    directions = np.exp(2j * np.pi * np.arange(22) / 22).view(float).reshape(-1, 2)
    Q = bqe.shear_forces(w, 1, 0)
    for r, carried in (0.6999, 0.4**2 - 0.7**2), (0.7001, 1 - 0.7**2):
        found = (bqe.evaluate(Q, r * directions) * directions).sum(axis=1)
        assert found == pytest.approx(carried / 1.4, rel=0.05)

    plain = bqe.bending_moments(w, 1, 0)
    stepped = bqe.bending_moments(w, lambda x: 1 + (np.hypot(x[0], x[1]) > 0.7), 0)
    for r, factor in (0.69, 1), (0.71, 2):
        found, expected = (bqe.evaluate(M, r * directions) for M in (stepped, plain))
        assert_allclose(found, factor * expected, atol=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("first", [bqe.bending_moments, bqe.shear_forces])
def test_a_polygon_that_stands_for_a_curve_is_warned_of_once(first):
    w = clamped(disc(4), 4)
    with pytest.warns(UserWarning, match=r"a curve, as at \(-1, 0\).*bqe\.curve") as caught:
        first(w, 1, 0.3)
        bqe.shear_forces(w, 1, 0.3)
        bqe.recover_hessian(w)
    assert len(caught) == 1


def test_true_corners_and_low_degrees_are_not_warned_of():
    for w in clamped(square(4), 4), clamped(disc(4), 4, corner_angle=5), clamped(disc(4), 2):
        with warnings.catch_warnings(record=True, action="always") as caught:
            bqe.shear_forces(w, 1, 0.3)
        assert not caught
