"""Ctrl-C comes out of a solve as itself, on every rank, and the next solve is right."""

import signal
import sys
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, inner

import basix_quad_elements as bqe
from basix_quad_elements.fem import assembly
from meshes import boundary, square, turned
from problems import flow_forms, flow_space, plate_forms, scalar_space, swirl

pytestmark = pytest.mark.parallel


@contextmanager
def ctrl_c_at(call):
    """Send the signal to the last rank alone, at that call of one of the package's functions."""
    calls = []

    def trace(frame, event, argument):
        if "basix_quad_elements/solvers" in frame.f_code.co_filename:
            calls.append(None)
            if len(calls) == call and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
                signal.raise_signal(signal.SIGINT)

    sys.settrace(trace)
    try:
        yield calls
    finally:
        sys.settrace(None)


def make(name):
    """A problem, and the constant that its solution's first field is inversely proportional to."""
    mesh = bqe.refine(square(3, move=turned(23)))
    if name == "flow":
        Z = flow_space(mesh)
        a, L = flow_forms(Z, alpha=0.0, force=swirl(mesh))
        bcs = [bqe.velocity(Z.sub(0), boundary(mesh))]
        return bqe.LinearProblem(a, L, bcs, method="multigrid"), a.constants()[0]
    W = scalar_space(mesh)
    (a, L), bcs, w = plate_forms(W), [bqe.simply_supported(W, boundary(mesh))], fem.Function(W)
    if name == "newton":
        return bqe.NonlinearProblem(ufl.action(a, w) - L, w, bcs), a.constants()[0]
    return bqe.LinearProblem(a, L, bcs), a.constants()[0]


def probe(problem):
    return np.ravel(bqe.evaluate(problem.solve(), (0.2, 0.7)))[0]


@pytest.mark.parametrize("name", ["plate", "newton", "flow"])
def test_a_signal_at_any_stage_stops_all_ranks_and_loses_nothing(name):
    problem, stiffness = make(name)
    right = probe(problem)
    stiffness.value = 2
    with ctrl_c_at(0) as calls:
        problem.solve()
    for call in np.linspace(8, MPI.COMM_WORLD.allreduce(len(calls), MPI.MIN) - 12, 8).astype(int):
        stiffness.value += 1
        with pytest.raises(KeyboardInterrupt), ctrl_c_at(call):
            problem.solve()
        assert probe(problem) * stiffness.value == pytest.approx(right, rel=1e-6)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("is_first", [True, False])
def test_a_matrix_that_was_left_half_assembled_is_not_added_to(monkeypatch, is_first):
    right, (problem, stiffness) = probe(make("plate")[0]), make("plate")
    if not is_first:
        problem.solve()
    stiffness.value, original = 2, assembly.dolfinx.fem.petsc.assemble_matrix

    def interrupted(*arguments):
        original(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(assembly.dolfinx.fem.petsc, "assemble_matrix", interrupted)
        problem.solve()
    assert 2 * probe(problem) == pytest.approx(right)


def test_newton_recovers_from_an_interrupt_in_the_users_monitor():
    W = scalar_space(square(4))
    w, (a, L), bcs = fem.Function(W), plate_forms(W, load=1e3), [bqe.clamped(W, boundary(W.mesh))]
    F = ufl.action(a, w) + inner(1e3 * w**3, ufl.TestFunction(W)) * dx - L
    problem = bqe.NonlinearProblem(F, w, bcs)
    right, w.x.array[:] = probe(problem), 0

    def monitor(snes, iteration, norm):
        if iteration == 1:
            raise KeyboardInterrupt

    problem.solver.setMonitor(monitor)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert not w.x.array.any()
    problem.solver.monitorCancel()
    assert probe(problem) == pytest.approx(right)
