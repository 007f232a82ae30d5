"""The forms and norms that several test files use."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from basix_quad_elements.elements import families_in

LU = {
    "petsc_options_prefix": "stock_",
    "petsc_options": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}
real_only = pytest.mark.skipif(
    np.issubdtype(default_scalar_type, np.complexfloating), reason="compares real numbers"
)


def scalar_space(mesh, degree=2):
    return fem.functionspace(mesh, bqe.zienkiewicz_element(mesh.basix_cell(), degree=degree))


def vector_space(mesh, degree=1):
    return fem.functionspace(mesh, bqe.brinkman_element(mesh.basix_cell(), degree=degree))


def pressure_space(mesh, degree=0):
    return fem.functionspace(mesh, bqe.pressure_element(mesh.basix_cell(), degree=degree))


def flow_space(mesh, degree=1):
    cell = mesh.basix_cell()
    elements = [
        bqe.brinkman_element(cell, degree=degree),
        bqe.pressure_element(cell, degree=degree - 1),
    ]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def constant(mesh, value):
    return fem.Constant(mesh, np.asarray(value, dtype=fem.Function(scalar_space(mesh)).dtype))


def hessian(u):
    return grad(grad(u))


def curl(w):
    return ufl.as_vector([w.dx(1), -w.dx(0)])


def integral(form, **options):
    comm = form.ufl_domain().ufl_cargo().comm
    return comm.allreduce(fem.assemble_scalar(fem.form(form, **options)))


def norm(expression, degree=7):
    return np.sqrt(abs(integral(inner(expression, expression) * dx(degree=degree))))


def measure(V):
    """The paper's rule for its own elements, and the default above them."""
    elements = V.ufl_elements() if isinstance(V, ufl.MixedFunctionSpace) else [V.ufl_element()]
    orders = [family.order for element in elements for family in families_in(element)]
    return dx if max(orders, default=2) > 2 else dx(degree=7)


def interpolant(V, expression):
    u = fem.Function(V)
    bqe.interpolate(u, expression)
    return u


def random_function(V, seed=0):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng([seed, V.mesh.comm.rank]).normal(size=u.x.array.size)
    u.x.scatter_forward()
    return u


def bump(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.sin(ufl.pi * x) ** 2 * ufl.sin(ufl.pi * y) ** 2


def quadratic(x):
    return 1 + 2 * x[0] - x[1] + 3 * x[0] ** 2 - 2 * x[0] * x[1] + 0.5 * x[1] ** 2


def linear_flow(x):
    return [1 + 2 * x[0] - x[1], 0.5 - 3 * x[0] + x[1]]


def plate_forms(W, bending=1.0, tension=0.0, load=1.0, poisson=0.0):
    """D((1 - ν) ∇²u : ∇²v + ν Δu Δv) + T ∇u · ∇v, and the load."""
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    D, T, nu = (constant(W.mesh, value) for value in (bending, tension, poisson))
    energy = (1 - nu) * inner(hessian(u), hessian(v)) + nu * inner(div(grad(u)), div(grad(v)))
    load = constant(W.mesh, load) if np.isscalar(load) else load
    return (D * energy + T * inner(grad(u), grad(v))) * measure(W), inner(load, v) * measure(W)


def flow_forms(Z, nu=1.0, alpha=1.0, force=(0.0, 0.0), source=0.0):
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    nu, alpha, force, source = (
        c if isinstance(c, ufl.core.expr.Expr) else constant(Z.mesh, c)
        for c in (nu, alpha, force, source)
    )
    a = nu * inner(grad(u), grad(v)) + alpha * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    return a * measure(Z), (inner(force, v) - inner(source, q)) * measure(Z)


def swirl(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector([ufl.sin(3 * y), x * x])


def order(errors):
    """The rate of convergence between the last two of errors on meshes that halve."""
    return np.log2(errors[-2] / errors[-1])
