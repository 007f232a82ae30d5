"""What each degree of the sequence achieves on perturbed meshes. Nothing here is timed."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import div, dx, grad, inner
from ufl.core.expr import Expr

import basix_quad_elements as bqe
from forms import boundary, bump, hessian, norm

DEGREES = range(2, 6)
#: A rule that integrates the errors of every degree.
FINE = 17


def flow_space(mesh: Mesh, k: int) -> fem.FunctionSpace:
    """The velocities and pressures that go with the scalar element of degree k."""
    pair = [bqe.brinkman_element(degree=k - 1), bqe.pressure_element(degree=k - 2)]
    return fem.functionspace(mesh, basix.ufl.mixed_element(pair))


def plate_errors(mesh: Mesh, k: int) -> list[float]:
    """The Hessian's error in bending, and the gradient's in the Poisson limit."""
    W, exact = fem.functionspace(mesh, bqe.zienkiewicz_element(degree=k)), bump(mesh)
    u, v, D = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Constant(mesh, 1.0)
    a = (D * inner(hessian(u), hessian(v)) + (1 - D) * inner(grad(u), grad(v))) * dx
    L = (D * div(grad(div(grad(exact)))) - (1 - D) * div(grad(exact))) * v * dx(degree=FINE)
    problem = bqe.LinearProblem(a, L, [bqe.clamped(W, boundary(mesh))])
    bending = norm(hessian(problem.solve() - exact), FINE)
    D.value = 0
    return [bending, norm(grad(problem.solve() - exact), FINE)]


def flow(mesh: Mesh, k: int, nu: Expr, force: Expr) -> fem.Function:
    """The problem −ν Δu + (1 − ν) u + ∇p = force, in a closed box."""
    Z = flow_space(mesh, k)
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = (nu * inner(grad(u), grad(v)) + (1 - nu) * inner(u, v) - p * div(v) - q * div(u)) * dx
    L = inner(force, v) * dx(degree=FINE)
    return bqe.LinearProblem(a, L, [bqe.velocity(Z.sub(0), boundary(mesh))])


def flow_errors(mesh: Mesh, k: int) -> list[float]:
    """The gradient's error in Stokes flow, and the velocity's and pressure's in Darcy flow."""
    nu, velocity = fem.Constant(mesh, 1.0), -ufl.perp(grad(bump(mesh)))
    pressure = ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0]) - 2 / ufl.pi
    force = grad(pressure) - nu * div(grad(velocity)) + (1 - nu) * velocity
    problem = flow(mesh, k, nu, force)
    u, p = ufl.split(problem.solve())
    stokes = norm(grad(u - velocity), FINE)
    nu.value = 0
    problem.solve()
    return [stokes, norm(u - velocity, FINE), norm(p - pressure, FINE)]


def false_velocity(mesh: Mesh, k: int, power: int) -> float:
    """The L² norm of the Stokes flow that a pure gradient drives. It should be none."""
    x, y = ufl.SpatialCoordinate(mesh)
    n = fem.Constant(mesh, power - 1.0)
    force = 1e6 * (n + 1) * ufl.as_vector([x**n, y**n])
    return norm(ufl.split(flow(mesh, k, fem.Constant(mesh, 1.0), force).solve())[0], FINE)


def inf_sup(mesh: Mesh, k: int) -> float:
    """The constant for the velocity's H¹ seminorm, in a closed box."""
    V, P = (flow_space(mesh, k).sub(i).collapse()[0] for i in range(2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(P), ufl.TestFunction(P)
    A, B, M = (
        fem.assemble_matrix(fem.form(f * dx)).to_dense()
        for f in (inner(grad(u), grad(v)), div(u) * q, p * q)
    )
    free = np.setdiff1d(np.arange(len(A)), fem.locate_dofs_topological(V, 1, boundary(mesh)))
    schur = B[:, free] @ np.linalg.solve(A[np.ix_(free, free)], B[:, free].T)
    return scipy.linalg.eigvalsh(schur, M)[1] ** 0.5


def main() -> None:
    """Print three tables, with a row for each degree k."""
    meshes = {n: bqe.create_unit_square(MPI.COMM_SELF, n, "random") for n in (4, 8, 16, 32)}
    print("\nError on 16² cells (order from 16² to 32²): bending; Poisson; Stokes; Darcy u and p")
    for k in DEGREES:
        coarse, fine = (plate_errors(meshes[n], k) + flow_errors(meshes[n], k) for n in (16, 32))
        cells = (f"{a:.1e} ({np.log2(a / b):.2f})" for a, b in zip(coarse, fine, strict=True))
        print(f"  k = {k}", *cells, sep="   ")
    print("\nInf-sup constant on 4², 8² and 16² cells")
    for k in DEGREES:
        print(f"  k = {k}", *(f"{inf_sup(meshes[n], k):.2f}" for n in (4, 8, 16)), sep="   ")
    print("\nVelocity driven by ∇(10⁶ (xⁿ + yⁿ)) at ν = 1 on 32² cells, for n = 1 to 5")
    for k in DEGREES:
        found = (f"{false_velocity(meshes[32], k, power):.0e}" for power in range(1, 6))
        print(f"  k = {k}", *found, sep="   ")


if __name__ == "__main__":
    main()
