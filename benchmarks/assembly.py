"""Assembly and compilation beside stock DOLFINx, on a perturbed 128² mesh."""

from collections.abc import Callable
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import basix_quad_elements as bqe
from forms import NATIVE, brinkman, flow_space, hessian, interior_penalty, plate

N, ROUNDS = 128, 25


def assembler(form: fem.Form) -> Callable[[], Any]:
    """One assembly of a form into PETSc, into storage that exists already."""
    if form.rank == 0:
        return lambda: fem.assemble_scalar(form)
    if form.rank == 1:
        b = dolfinx.fem.petsc.assemble_vector(form)
        return lambda: dolfinx.fem.petsc.assemble_vector(b, form)
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()
    return lambda: dolfinx.fem.petsc.assemble_matrix(A, form).assemble()


def insertion_only(W: Any) -> Any:
    """A form whose kernel does nothing: FFCx drops a derivative that is identically zero."""
    zero = ufl.classes.ReferenceGrad(ufl.classes.ReferenceGrad(ufl.Jacobian(W.mesh)))[0, 0, 0, 0]
    return zero * ufl.TrialFunction(W) * ufl.TestFunction(W) * dx(degree=7)


def seconds(action: Callable[[], Any]) -> float:
    """How long a call takes."""
    start = perf_counter()
    action()
    return perf_counter() - start


def main() -> None:
    """Print each time per cell, then the ratios."""
    mesh = bqe.create_unit_square(MPI.COMM_SELF, N, "random")
    W, V = (fem.functionspace(mesh, e()) for e in (bqe.zienkiewicz_element, bqe.brinkman_element))
    Q2, one = fem.functionspace(mesh, ("Q", 2)), fem.Constant(mesh, 1.0)
    laplace = inner(grad(ufl.TrialFunction(Q2)), grad(ufl.TestFunction(Q2)))
    ours = {
        "plate": plate(W, 0.01, 1.0),
        "plate, plain dx": plate(W, 0.01, 1.0, dx),
        "plate, insertion alone": insertion_only(W),
        "Brinkman": brinkman(flow_space(mesh), 0.01, dx(degree=7)),
        "plate load": one * ufl.TestFunction(W) * dx(degree=7),
        "flow load": one * ufl.TestFunction(V)[0] * dx(degree=7),
        "plate energy": inner(hessian(w := fem.Function(W)), hessian(w)) * dx(degree=7),
    }
    peers = {
        "Q2 Laplace": laplace * dx(degree=7),
        "Q2 Laplace, plain dx": laplace * dx,
        "Q2 Laplace, 3 × 3": laplace * dx(degree=5),
        "Q2 interior penalty": interior_penalty(Q2, 7),
        "Q2 interior penalty, plain dx": interior_penalty(Q2, None),
        "Q2 interior penalty, 3 × 3": interior_penalty(Q2, 5),
        "Taylor-Hood": brinkman(flow_space(mesh, True), 0.01, dx(degree=7)),
        "Taylor-Hood, plain dx": brinkman(flow_space(mesh, True), 0.01, dx),
        "Taylor-Hood, 3 × 3": brinkman(flow_space(mesh, True), 0.01, dx(degree=5)),
        "Q2 load": one * ufl.TestFunction(Q2) * dx(degree=7),
        "Q2 energy": inner(hessian(q := fem.Function(Q2)), hessian(q)) * dx(degree=7),
    }

    actions, compiling = {}, {}
    with TemporaryDirectory() as cache:
        for name, form in (ours | peers).items():
            options = {"cache_dir": cache} | (NATIVE if name in peers else {})
            start = perf_counter()
            compiled = fem.form(form, jit_options=options)
            compiling[name] = perf_counter() - start
            actions[name] = assembler(compiled)
        reused = fem.form(ours["plate"], jit_options={"cache_dir": cache}).code[1] is None

    # Taking turns spreads the machine's slow spells over all the forms.
    rounds = [{name: seconds(action) for name, action in actions.items()} for _ in range(ROUNDS)]
    best = {name: min(times[name] for times in rounds) for name in actions}
    print(f"\nAssembly, best of {ROUNDS}, at degree 7 unless it says otherwise")
    for name, time in best.items():
        print(f"  {name:32}{1e6 * time / N**2:7.2f} µs a cell{compiling[name]:7.2f} s to compile")

    def compare(name: str, peer: str, target: str, inverse: bool) -> None:
        for other in (key for key in peers if key.startswith(peer)):
            top, bottom = (other, name) if inverse else (name, other)
            print(f"  {f'{top} / {bottom}':48}{best[top] / best[bottom]:6.2f}   {target}")

    print("Ratios")
    compare("plate", "Q2 Laplace", "target: at most 2", False)
    compare("plate", "Q2 interior penalty", "target: at least 10", True)
    compare("Brinkman", "Taylor-Hood", "target: at least 2", True)
    compare("plate load", "Q2 load", "", False)
    compare("plate energy", "Q2 energy", "", False)
    plain = best["plate, plain dx"] / best["plate"]
    print(f"  {'plain dx / degree 7':48}{plain:6.2f}   target: at most 2")
    first = compiling["plate"] / compiling["Q2 interior penalty, plain dx"]
    print(f"  {'first compile, plate / interior penalty':48}{first:6.2f}   target: at most 2")
    print(f"  second compile came from the cache: {reused}")


if __name__ == "__main__":
    main()
