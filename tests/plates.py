"""Plates of any degree and rigidity that share one form, and errors measured without more forms."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from adapted import polygons
from basix_quad_elements.fem.evaluation.user_data import as_field, values_on_cells
from basix_quad_elements.mesh.parts import edge_vertices, parts, vertex_coordinates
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
    """The L² norm of a difference, with factors on its squares. It shares no rule with recovery."""
    t, weights = np.polynomial.legendre.leggauss(order + 2)
    s, t = (c.ravel() for c in np.meshgrid((1 + t) / 2, (1 + t) / 2))
    weights, squares = np.outer(weights, weights).ravel() / 4, 0.0
    for part in parts(mesh):
        cells = np.arange(part.num_owned, dtype=np.int32)
        z = (part.coordinates(cells) @ [1, 1j]).T[..., None]
        # A triangle is a quadrilateral whose last two vertices coincide.
        points = np.column_stack([s if len(z) == 4 else s * (1 - t), t])
        along_s = (1 - t) * (z[1] - z[0]) + t * (z[-1] - z[2])
        along_t = (1 - s) * (z[2] - z[0]) + s * (z[-1] - z[1])
        a, b = (
            values_on_cells(as_field(field, mesh), part, cells, np.zeros(0), points)[1]
            for field in (first, second)
        )
        areas = weights * abs((along_s.conj() * along_t).imag)
        squares += (areas[..., None] * abs(a - b) ** 2 * factors).sum()
    return mesh.comm.allreduce(squares) ** 0.5


def curvatures(w):
    return ufl.as_vector([w.dx(0, 0), w.dx(0, 1), w.dx(1, 1)])


def total(indicator):
    mesh = indicator.function_space.mesh
    squares = sum((abs(indicator.x.array[cells]) ** 2).sum() for cells, _ in polygons(mesh))
    return mesh.comm.allreduce(squares) ** 0.5
