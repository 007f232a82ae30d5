"""The problems that the benchmarks share."""

from collections.abc import Callable

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import avg, div, grad, inner, jump, pi
from ufl.core.expr import Expr

import basix_quad_elements as bqe

#: What the peers are compiled with. Our forms get no options.
NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def hessian(u: Expr) -> Expr:
    """The matrix of second derivatives."""
    return grad(grad(u))


def bump(mesh: Mesh) -> Expr:
    """The exact solution sin²πx sin²πy."""
    x, y = ufl.SpatialCoordinate(mesh)
    return (ufl.sin(pi * x) * ufl.sin(pi * y)) ** 2


def bump_load(mesh: Mesh) -> Expr:
    """Δ² of `bump`."""
    cx, cy = (ufl.cos(2 * pi * c) for c in ufl.SpatialCoordinate(mesh))
    return 4 * pi**4 * (4 * cx * cy - cx - cy)


def boundary(mesh: Mesh) -> np.ndarray:
    """All exterior facets."""
    mesh.topology.create_connectivity(1, 2)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def norm(expression: Expr, degree: int = 7) -> float:
    """The L² norm."""
    form = fem.form(inner(expression, expression) * ufl.dx(degree=degree))
    return form.mesh.comm.allreduce(fem.assemble_scalar(form)) ** 0.5


def plate(
    W: fem.FunctionSpace, bending: float, tension: float, dx: ufl.Measure | None = None
) -> ufl.Form:
    """The form of ε² Δ²u − Δu, by default with the paper's 4 × 4 rule."""
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    energy = fem.Constant(W.mesh, bending) * inner(hessian(u), hessian(v))
    if tension:
        energy += fem.Constant(W.mesh, tension) * inner(grad(u), grad(v))
    return energy * (dx or ufl.dx(degree=7))


def residual(W: fem.FunctionSpace, bending: bool) -> ufl.Form:
    """A Newton residual: a membrane that stiffens as it stretches, with or without bending."""
    w, v = fem.Function(W), ufl.TestFunction(W)
    work = (1 + inner(grad(w), grad(w))) * inner(grad(w), grad(v)) - fem.Constant(W.mesh, 1.0) * v
    return (work + inner(hessian(w), hessian(v)) if bending else work) * ufl.dx(degree=7)


def interior_penalty(V: fem.FunctionSpace, degree: int | None) -> ufl.Form:
    """The C⁰ interior-penalty form of a clamped plate. With no degree, UFL chooses the rules."""
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    penalty = 2 * V.ufl_element().degree ** 2 / ufl.MinCellEdgeLength(V.mesh)
    dx, ds, dS = (
        measure(degree=degree) if degree else measure for measure in (ufl.dx, ufl.ds, ufl.dS)
    )

    def edge_terms(mean: Callable[[Expr], Expr], across: Callable[[Expr], Expr]) -> Expr:
        moment_u, moment_v = (mean(inner(hessian(w) * n, n)) for w in (u, v))
        return mean(penalty) * across(u) * across(v) - moment_u * across(v) - across(u) * moment_v

    inside = edge_terms(avg, lambda w: jump(grad(w), n))
    outside = edge_terms(lambda f: f, lambda w: inner(grad(w), n))
    return inner(hessian(u), hessian(v)) * dx + inside * dS + outside * ds


def flow_space(mesh: Mesh, taylor_hood: bool = False) -> fem.FunctionSpace:
    """The Brinkman element with piecewise constants, or Q2/Q1."""
    cell = mesh.basix_cell()
    if taylor_hood:
        elements = [basix.ufl.element("Q", cell, 2, shape=(2,)), basix.ufl.element("Q", cell, 1)]
    else:
        elements = [bqe.brinkman_element(cell), basix.ufl.element("DG", cell, 0)]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def brinkman(Z: fem.FunctionSpace, viscosity: float, dx: ufl.Measure) -> ufl.Form:
    """The Brinkman form with unit drag."""
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    nu = fem.Constant(Z.mesh, viscosity)
    return (nu * inner(grad(u), grad(v)) + inner(u, v) - p * div(v) - q * div(u)) * dx
