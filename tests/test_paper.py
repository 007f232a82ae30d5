"""The paper's tables, and its orders of convergence on other meshes."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from ufl import div, grad

import basix_quad_elements as bqe
import paper_tables
from meshes import boundary, square
from problems import (
    bump,
    constant,
    curl,
    flow_forms,
    flow_space,
    hessian,
    norm,
    order,
    plate_forms,
    scalar_space,
)

ROWS = [row for row in paper_tables.published() if int(row["n"]) <= 32]
MISPRINTS = {
    "0.201E-1": "2.013E-1",
    "0.202E-1": "2.022E-1",
    "1.478E-1": "1.478E0",
    "1.480E-1": "1.480E0",
}


@cache
def errors(family, case, n, scalar):
    return paper_tables.errors(bqe.create_unit_square(MPI.COMM_WORLD, n, family), case, scalar)


def computed(row):
    return errors(row["mesh"], row["case"], int(row["n"]), row["quantity"] == "scalar_energy")[
        row["quantity"]
    ]


@pytest.mark.parametrize("quantity", paper_tables.TITLES)
@pytest.mark.parametrize("family", ["rectangular", "trapezoidal"])
def test_the_tables_are_reproduced(quantity, family):
    rows = [row for row in ROWS if (row["quantity"], row["mesh"]) == (quantity, family)]
    assert len(rows) == 20
    for row in rows:
        assert computed(row) == pytest.approx(float(row["recomputed"]), rel=1e-5), row
        printed = float(MISPRINTS.get(row["printed"], row["printed"]))
        assert computed(row) == pytest.approx(printed, rel=1.1e-3), row


@pytest.mark.parametrize("quantity", paper_tables.TITLES)
def test_random_meshes_give_the_papers_orders(quantity):
    # The paper's orders are those between n = 32 and n = 64.
    rows = [
        r for r in paper_tables.published() if (r["quantity"], r["mesh"]) == (quantity, "random")
    ]
    for coarse, fine in zip(rows[3::5], rows[4::5], strict=True):
        published = np.log2(float(coarse["printed"]) / float(fine["printed"]))
        assert np.log2(computed(coarse) / computed(fine)) == pytest.approx(published, abs=0.15)
        assert computed(fine) == pytest.approx(float(fine["printed"]), rel=0.15)


@pytest.mark.parametrize("kind", ["triangle", "mixed"])
@pytest.mark.parametrize(
    ("high", "low", "rate"), [(1, 0, 1), (1, 1, 1), (2**-12, 1, 1), (2**-24, 1, 1), (0, 1, 2)]
)
def test_triangles_and_mixed_meshes_converge_for_every_parameter(kind, high, low, rate):
    table = []
    for n in (16, 32):
        mesh = square(n, kind, distortion=0.15)
        W, Z, exact = scalar_space(mesh), flow_space(mesh), bump(mesh)
        h, l_ = constant(mesh, high), constant(mesh, low)
        load = h * div(div(hessian(exact))) - l_ * div(grad(exact))
        w = bqe.LinearProblem(
            *plate_forms(W, high, low, load), [bqe.clamped(W, boundary(mesh))]
        ).solve()
        pressure = ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0]) - 2 / ufl.pi
        force = -h * div(grad(curl(exact))) + l_ * curl(exact) + grad(pressure)
        u, p = ufl.split(
            bqe.LinearProblem(
                *flow_forms(Z, high, low, force), [bqe.velocity(Z.sub(0), boundary(mesh))]
            ).solve()
        )
        energies = [
            np.hypot(high**0.5 * norm(grad(e)), low**0.5 * norm(e))
            for e in (grad(w - exact), u - curl(exact))
        ]
        table.append([*energies, norm(p - pressure)])
    assert (order(np.array(table)) > np.array([rate, rate, 1]) - 0.15).all()


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("family", ["rectangular", "trapezoidal", "random"])
def test_the_papers_meshes_and_stock_solves_are_the_same_on_any_number_of_ranks(family):
    for scalar in (True, False):
        together, alone = (
            paper_tables.errors(bqe.create_unit_square(comm, 8, family), "1", scalar)
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        assert together == pytest.approx(alone, rel=1e-10)
