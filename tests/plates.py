"""Plates of any degree and rigidity that share one form, and errors measured without more forms."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from adapted import polygons
from basix_quad_elements.fem.sampling import as_field
from basix_quad_elements.mesh.parts import edge_vertices, parts, vertex_coordinates
from basix_quad_elements.recovery.patches.projection import rules_for, samples_of
from problems import constant, hessian, interpolant


def by_cell(mesh, function):
    """The DG0 function with a function's values at the middles of the cells."""
    return interpolant(fem.functionspace(mesh, ("DG", 0)), function)


def deflection(W, bcs, D=None, nu=0.0, load=1.0):
    mesh, u, v = W.mesh, ufl.TrialFunction(W), ufl.TestFunction(W)
    D, nu = by_cell(mesh, 1.0) if D is None else D, constant(mesh, nu)
    energy = (1 - nu) * inner(hessian(u), hessian(v)) + nu * inner(div(grad(u)), div(grad(v)))
    return bqe.LinearProblem(D * energy * dx, inner(constant(mesh, load), v) * dx, bcs).solve()


def edges_where(mesh, marker):
    """The edges whose ends, as complex numbers, a function accepts."""
    mesh.topology.create_entities(1)
    ends = (vertex_coordinates(mesh) @ [1, 1j])[edge_vertices(mesh)]
    return np.flatnonzero(marker(ends).all(axis=1)).astype(np.int32)


def with_line(n):
    """Moves a grid's middle column of vertices onto x = 1/2."""
    return lambda x: np.where((abs(x - 0.5) < 0.4 / n) & [True, False], 0.5, x)


def distance(mesh, first, second, order, factors=1.0):
    """The L² norm of a difference, by the rule of an order, with factors on its squares."""
    rules = rules_for(parts(mesh), order)
    a, b = (samples_of(as_field(field, mesh), rules) for field in (first, second))
    squares = [r.weights[..., None] * abs(x - y) ** 2 for r, x, y in zip(rules, a, b, strict=True)]
    return mesh.comm.allreduce(sum((s * factors).sum() for s in squares)) ** 0.5


def total(indicator):
    mesh = indicator.function_space.mesh
    squares = sum((abs(indicator.x.array[cells]) ** 2).sum() for cells, _ in polygons(mesh))
    return mesh.comm.allreduce(squares) ** 0.5
