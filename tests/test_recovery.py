from mpi4py import MPI

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from ufl import div

import basix_quad_elements as bqe
from basix_quad_elements.mesh.parts import parts
from meshes import boundary, disc, from_cycles, square, turned
from problems import (
    bump,
    hessian,
    interpolant,
    norm,
    order,
    plate_forms,
    quadratic,
    scalar_space,
)

pytestmark = pytest.mark.parallel


@pytest.mark.three_ranks
@pytest.mark.filterwarnings("ignore:.*nearly flat")
@pytest.mark.parametrize("stretch", [1, 1e-2])
def test_recovery_is_exact_for_cubics_up_to_the_boundary(kind, stretch):
    mesh = disc(3, kind)
    mesh.geometry.x[:, :2] = turned(23)(mesh.geometry.x[:, :2] * [1, stretch])
    x, y = ufl.SpatialCoordinate(mesh)
    cubic = x**3 - 2 * x * x * y + 3 * y**3 + x * y
    assert norm(bqe.recover_hessian(interpolant(scalar_space(mesh), cubic)) - hessian(cubic)) < 1e-8


def test_a_lone_triangle_recovers_a_quadratic():
    mesh = from_cycles(
        np.array([[0, 0], [1, 0.2], [0.3, 1]]), [np.array([[0, 1, 2]])], {}, comm=MPI.COMM_SELF
    ).mesh
    recovered = bqe.recover_hessian(interpolant(scalar_space(mesh), quadratic))
    assert_allclose(bqe.evaluate(recovered, (0.4, 0.4)), [[6, -2], [-2, 1]], atol=1e-5)


def test_recovery_beats_the_raw_hessian_and_estimates_its_error(kind):
    recovered = []
    for n in (32, 64):
        mesh = square(n, kind)
        W, exact = scalar_space(mesh), bump(mesh)
        w = bqe.LinearProblem(
            *plate_forms(W, load=div(div(hessian(exact)))), [bqe.clamped(W, boundary(mesh))]
        ).solve()
        recovered.append(norm(bqe.recover_hessian(w) - hessian(exact)))
    raw, indicator = norm(hessian(w - exact)), bqe.error_indicator(w)
    assert recovered[-1] < raw / 4
    assert order(recovered) > 1.5
    once = indicator.x.array[
        [cell for part in parts(mesh) for cell in part.cells[: part.num_owned]]
    ]
    assert mesh.comm.allreduce((abs(once) ** 2).sum()) ** 0.5 == pytest.approx(raw, rel=0.05)
