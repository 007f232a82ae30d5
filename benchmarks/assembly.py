"""Assembly and compilation beside stock DOLFINx, on perturbed meshes."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import div, dx, grad, inner

import basix_quad_elements as bqe
from forms import (
    NATIVE,
    brinkman,
    flow_space,
    hessian,
    interior_penalty,
    plate,
    residual,
)

ROUNDS = 25
HASWELL = {"cffi_extra_compile_args": ["-O3", "-march=haswell"]}
Forms = dict[str, ufl.Form]


def assembler(form: fem.Form) -> Callable[[], object]:
    """One assembly of a form into PETSc, into storage that exists already."""
    if form.rank == 0:
        return lambda: fem.assemble_scalar(form)
    if form.rank == 1:
        b = dolfinx.fem.petsc.assemble_vector(form)
        return lambda: dolfinx.fem.petsc.assemble_vector(b, form)
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()
    return lambda: dolfinx.fem.petsc.assemble_matrix(A, form).assemble()


def seconds(action: Callable[[], object]) -> float:
    """How long a call takes."""
    start = perf_counter()
    action()
    return perf_counter() - start


def compare(
    title: str, ours: Forms, peers: Forms, pairs: list[tuple[str, str]], flags: Any = None
) -> None:
    """Print each form's time per cell, then the ratios of all whose names start like a pair's."""
    actions, compiling = {}, {}
    with TemporaryDirectory() as cache:
        for name, form in (ours | peers).items():
            options = {"cache_dir": cache} | (flags or (NATIVE if name in peers else {}))
            start = perf_counter()
            compiled = fem.form(form, jit_options=options)
            compiling[name] = perf_counter() - start
            actions[name] = assembler(compiled)
    cells = compiled.mesh.topology.index_map(2).size_local

    # Taking turns spreads the machine's slow spells over all the forms.
    rounds = [{name: seconds(action) for name, action in actions.items()} for _ in range(ROUNDS)]
    best = {name: min(times[name] for times in rounds) for name in actions}
    print(f"\n{title}: {cells} cells, best of {ROUNDS}")
    for name, time in best.items():
        print(f"  {name:40}{1e6 * time / cells:8.2f} µs a cell{compiling[name]:7.2f} s to compile")
    for pair in pairs:
        tops, bottoms = ([n for n in best if n.partition(",")[0] == start] for start in pair)
        for top, bottom in [(t, bottoms[0]) for t in tops] + [(tops[0], b) for b in bottoms[1:]]:
            print(f"  {f'{top} / {bottom}':64}{best[top] / best[bottom]:6.2f}", flush=True)


def laplace(V: fem.FunctionSpace) -> ufl.Form:
    """The integrand of Poisson's equation."""
    return inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V)))


def insertion_only(W: fem.FunctionSpace) -> ufl.Form:
    """A form whose kernel does nothing: FFCx drops a derivative that is identically zero."""
    zero = ufl.classes.ReferenceGrad(ufl.classes.ReferenceGrad(ufl.Jacobian(W.mesh)))[0, 0, 0, 0]
    return zero * ufl.TrialFunction(W) * ufl.TestFunction(W) * dx(degree=7)


def matrices(W: fem.FunctionSpace, Q2: fem.FunctionSpace) -> None:
    """The paper's elements against Q2, with three choices of the peer's rule."""
    ours = {
        "plate": plate(W, 0.01, 1.0),
        "plate, plain dx": plate(W, 0.01, 1.0, dx),
        "insertion alone": insertion_only(W),
        "Brinkman": brinkman(flow_space(W.mesh), 0.01, dx(degree=7)),
    }
    peers = {}
    for label, degree in {"": 7, ", plain dx": None, ", 3 × 3": 5}.items():
        measure = dx(degree=degree) if degree else dx
        peers[f"Q2 Laplace{label}"] = laplace(Q2) * measure
        peers[f"Q2 interior penalty{label}"] = interior_penalty(Q2, degree)
        peers[f"Taylor-Hood{label}"] = brinkman(flow_space(W.mesh, True), 0.01, measure)
    pairs = [("plate", "Q2 Laplace"), ("Q2 interior penalty", "plate"), ("Taylor-Hood", "Brinkman")]
    compare("Matrices, at degree 7 unless it says otherwise", ours, peers, pairs)

    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists() and " avx2 " in cpuinfo.read_text():
        both = {"plate": ours["plate"]}, {"Q2 Laplace": peers["Q2 Laplace"]}
        compare("Both built with -march=haswell", *both, pairs[:1], HASWELL)


def vectors(W: fem.FunctionSpace, Q2: fem.FunctionSpace) -> None:
    """Loads, and forms with a coefficient, against the same forms on Q2."""

    def forms(V: fem.FunctionSpace) -> Forms:
        w = fem.Function(V)
        return {
            "load": fem.Constant(V.mesh, 1.0) * ufl.TestFunction(V) * dx(degree=7),
            "membrane residual": residual(V, bending=False),
            "plate residual": residual(V, bending=True),
            "energy": inner(hessian(w), hessian(w)) * dx(degree=7),
        }

    ours, peers = forms(W), {f"Q2 {name}": form for name, form in forms(Q2).items()}
    pairs = list(zip(ours, peers, strict=True))
    force = fem.Constant(W.mesh, (1.0, 2.0))
    for group, name, element in [
        (ours, "flow load", bqe.brinkman_element()),
        (peers, "Q2 flow load", ("Q", 2, (2,))),
    ]:
        v = ufl.TestFunction(fem.functionspace(W.mesh, element))
        group[name] = inner(force, v) * dx(degree=7)
    compare("Vectors, at degree 7", ours, peers, [*pairs, ("flow load", "Q2 flow load")])


def higher_degrees(mesh: Mesh) -> None:
    """Plain dx for ours. Interior penalty takes its least rule, of k + 1 points each way."""
    ours, peers, pairs = {}, {}, []
    for k in (3, 4, 5):
        W = fem.functionspace(mesh, bqe.zienkiewicz_element(degree=k))
        ours[f"degree {k} plate"] = plate(W, 1.0, 0.0, dx)
        ours[f"degree {k} load"] = fem.Constant(mesh, 1.0) * ufl.TestFunction(W) * dx
        peers[f"Q{k} interior penalty"] = interior_penalty(
            fem.functionspace(mesh, ("Q", k)), 2 * k + 1
        )
        pairs.append((f"Q{k} interior penalty", f"degree {k} plate"))
    elements = [bqe.brinkman_element(degree=4), bqe.pressure_element(degree=3)]
    Z = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    ours["degree 4 Stokes"] = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    compare("Higher degrees", ours, peers, pairs)


def main() -> None:
    """Print the tables."""
    mesh = bqe.create_unit_square(MPI.COMM_SELF, 128, "random")
    W, Q2 = (fem.functionspace(mesh, e) for e in (bqe.zienkiewicz_element(), ("Q", 2)))
    matrices(W, Q2)
    vectors(W, Q2)
    higher_degrees(bqe.create_unit_square(MPI.COMM_SELF, 24, "random"))


if __name__ == "__main__":
    main()
