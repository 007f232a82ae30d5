"""Boundary data with kinks and jumps inside edges."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad
from scipy.special import eval_sh_legendre

import basix_quad_elements as bqe
from meshes import RIGHT, boundary, square, tagged
from problems import (
    constant,
    flow_forms,
    flow_space,
    integral,
    interpolant,
    measure,
    scalar_space,
    vector_space,
)


def diffuser(x, share=1.0):
    """Borrvall and Petersson's profiles, which both carry 2/3."""
    inflow, outflow = 4 * x[1] * (1 - x[1]), np.maximum(0, 3 - 108 * (x[1] - 0.5) ** 2)
    return np.where(x[0] < 0.5, inflow, share * outflow), 0 * x[0]


def mean_flow(Z, data):
    z = bqe.LinearProblem(*flow_forms(Z), [bqe.velocity(Z.sub(0), boundary(Z.mesh), data)]).solve()
    return integral(z[0] * measure(Z))


@pytest.mark.parallel
def test_an_outflow_that_ends_inside_an_edge_balances_only_if_it_truly_does(kind):
    Z = flow_space(square(5, kind))
    assert mean_flow(Z, diffuser) == pytest.approx(2 / 3, rel=1e-8)
    with pytest.raises((ValueError, RuntimeError), match="do not balance"):
        mean_flow(Z, lambda x: diffuser(x, 1.0001))


@pytest.mark.parallel
def test_an_expression_may_jump_and_hold_functions_constants_and_normals():
    Z = flow_space(square(5, "mixed"))
    x, n, edge = ufl.SpatialCoordinate(Z.mesh), ufl.FacetNormal(Z.mesh), constant(Z.mesh, 0)
    y = interpolant(scalar_space(Z.mesh), x[1] ** 2 / 2).dx(1)
    right = ufl.conditional(ufl.lt(ufl.real(y), ufl.real(edge)), y, 0)
    speed = ufl.conditional(ufl.gt(ufl.real(x[0]), 0.5), right, -(edge**2) / 2)
    for edge.value in (0.5, 0.6001):
        assert mean_flow(Z, speed * n[0] ** 2 * n) == pytest.approx(edge.value**2 / 2, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("step", [0.125, 0.2499, 0.31])
def test_every_moment_of_a_step_is_exact(step):
    data = tagged(4)
    V = vector_space(data.mesh, 4)
    u = fem.Function(V)
    bqe.slip(V, data.facet_tags.find(RIGHT), lambda x: np.exp(x[1]) * (x[1] > step)).set(u.x.array)
    for k, name in enumerate(["flux", "flux_1", "flux_2"]):
        dofs = bqe.named_dofs(V, name)
        for i in np.flatnonzero(dofs.coordinates[:, 0] == 1):
            low = dofs.coordinates[i, 1] - 0.125
            start = np.clip(step, low, low + 0.25)
            right, _ = quad(
                lambda y, k, a: np.exp(y) * eval_sh_legendre(k, 4 * (y - a)),
                *(start, low + 0.25, (k, low)),
            )
            assert abs(u.x.array[dofs.indices[i]]) == pytest.approx(abs(right), abs=1e-9)


def test_smooth_data_is_called_once_more_at_most_and_noise_ends():
    V, calls = vector_space(square(16)), []
    noise = np.random.default_rng(0).random
    for profile, most in [(np.square, 1), (np.sin, 2), (lambda y: noise(len(y)), 5)]:
        calls.clear()
        bqe.slip(V, boundary(V.mesh), lambda x, f=profile: calls.append(0) or f(x[1]))
        assert 0 < len(calls) <= most
