import numpy as np
import pytest
import ufl
from dolfinx import fem

import basix_quad_elements as bqe
from adapted import l_shape
from biharmonic import CLAMPED_CORNER, HARMONIC, SMOOTH, SUPPORTED_CORNER
from meshes import boundary, square
from plates import by_cell, curvatures, deflection, distance, edges_where, total, with_line
from problems import flow_forms, flow_space, interpolant, pressure_space, scalar_space

#: The rule of this order sees all but a few per cent of the error at a corner.
FINE = 14


def sides_of_l(mesh):
    """The boundary's edges away from the re-entrant corner, and those in line with it."""
    outer = edges_where(mesh, lambda z: np.maximum(abs(z.real), abs(z.imag)) == 1)
    return np.intersect1d(boundary(mesh), outer), np.setdiff1d(boundary(mesh), outer)


def flow(mesh, degree, conditions, **coefficients):
    Z = flow_space(mesh, degree)
    bcs = [bqe.velocity(Z.sub(0), *condition) for condition in conditions]
    return bqe.LinearProblem(*flow_forms(Z, **coefficients), bcs).solve().sub(0)


@pytest.mark.parametrize(
    ("degree", "support", "exact"),
    [(2, bqe.clamped, CLAMPED_CORNER), (4, bqe.simply_supported, SUPPORTED_CORNER)],
)
def test_the_true_error_at_a_corner_is_tracked_and_falls_at_the_best_rate(degree, support, exact):
    mesh, history = l_shape(), []
    while not history or history[-1][0] < 4000:
        W, (outer, inner) = scalar_space(mesh, degree), sides_of_l(mesh)
        w = deflection(W, [bqe.clamped(W, outer, exact.value), support(W, inner)], load=0.0)
        indicator = bqe.error_indicator(w)
        history.append((W.dofmap.index_map.size_global, total(indicator)))
        if history[-1][0] > 4000 or len(history) % 4 == 2:
            error = distance(mesh, curvatures(w), exact.curvatures, FINE, [1, 2, 1])
            assert 0.6 < total(indicator) / error < 1.5
        mesh = bqe.refine(mesh, cells=bqe.mark(indicator, 0.5))
    assert np.polyfit(*np.log(history[-5:]).T, 1)[0] < -0.9 * (degree - 1) / 2


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "degree"), [("mixed", 1), ("quadrilateral", 3)])
def test_a_flows_error_is_tracked_from_stokes_to_darcy(kind, degree):
    mesh = square(8, kind)
    u = flow(mesh, degree, [(boundary(mesh), SMOOTH.velocity)], alpha=0.0)
    error = distance(mesh, ufl.grad(u), SMOOTH.velocity_gradient, degree + 1)
    assert total(bqe.error_indicator(u)) == pytest.approx(error, rel=0.25)
    assert total(bqe.error_indicator(u.collapse())) == pytest.approx(error, rel=0.25)

    u = flow(mesh, degree, [(boundary(mesh), HARMONIC.velocity)], nu=0.0, alpha=4.0)
    error = 2 * distance(mesh, u, HARMONIC.velocity, degree + 1)
    assert total(bqe.error_indicator(u, weights=(0, 4))) == pytest.approx(error, rel=0.35)


def test_a_flows_error_is_tracked_at_a_corner():
    mesh = l_shape()
    outer, inner = sides_of_l(mesh)
    u = flow(mesh, 3, [(outer, CLAMPED_CORNER.velocity), (inner,)], alpha=0.0)
    error = distance(mesh, ufl.grad(u), CLAMPED_CORNER.velocity_gradient, FINE)
    assert total(bqe.error_indicator(u)) == pytest.approx(error, rel=0.25)


@pytest.mark.parallel
def test_a_baffle_is_no_error():
    mesh = square(6, "mixed", move=with_line(6))

    def sheared(x):
        return [0 * x[0], abs(x[0] - 0.5)]

    baffle = edges_where(mesh, lambda z: z.real == 0.5)
    u = flow(mesh, 1, [(boundary(mesh), sheared), (baffle,)], alpha=0.0)
    assert total(bqe.error_indicator(u)) < 1e-10


def test_the_lower_term_estimates_the_error_of_the_gradient():
    mesh = square(8)
    w = interpolant(scalar_space(mesh), SMOOTH.value)
    error = distance(mesh, ufl.grad(w), lambda x: SMOOTH.velocity(x)[::-1] * [[-1], [1]], 2)
    lower, leading = (total(bqe.error_indicator(w, weights=pair)) for pair in [(0, 1), (1, 0)])
    assert 0.5 < lower / error < 2
    both = total(bqe.error_indicator(w, weights=(1e-4, 9)))
    assert both == pytest.approx(np.hypot(1e-2 * leading, 3 * lower))


def test_what_cannot_be_estimated_is_refused():
    mesh = square(12)
    w = interpolant(scalar_space(mesh), SMOOTH.value)
    with pytest.raises(TypeError, match=r"pass \.sub\(i\)"):
        bqe.error_indicator(fem.Function(flow_space(mesh)))
    with pytest.raises(TypeError, match="not a pressure"):
        bqe.error_indicator(fem.Function(pressure_space(mesh, 1)))
    with pytest.raises(TypeError, match="weights takes a pair"):
        bqe.error_indicator(w, weights=2.0)
    with pytest.raises(ValueError, match=r"weights\[1\] must be finite and not negative"):
        bqe.error_indicator(w, weights=(1, -1))
    with pytest.raises(ValueError, match="weights are both zero"):
        bqe.error_indicator(w, weights=(0, 0))
    with pytest.warns(UserWarning, match="give all the cells of a smooth or graded part one"):
        bqe.error_indicator(w, regions=by_cell(mesh, lambda x: x[0]))


@pytest.mark.parallel
def test_the_whole_error_counts_each_cell_once_and_is_relative_to_the_function():
    mesh = square(8, "mixed")
    W = scalar_space(mesh, 2)
    w = deflection(W, [bqe.clamped(W, boundary(mesh))])
    indicator = bqe.error_indicator(w, weights=(4.0, 0.0))
    size = 2 * distance(mesh, curvatures(w), lambda x: np.zeros((3, x.shape[1])), FINE, [1, 2, 1])
    assert indicator.total == pytest.approx(total(indicator))
    assert indicator.relative == pytest.approx(total(indicator) / size, rel=1e-3)
    assert bqe.error_indicator(fem.Function(W)).relative == 0
