"""Ctrl-C during a compilation comes out as such, and the next one works at once."""

import logging
import os
import signal
import sys

from mpi4py import MPI

import cffi
import ffcx.compiler
import ffcx.naming
import numpy as np
import pytest
import ufl
from dolfinx import fem

from meshes import square
from problems import integral, interpolant, scalar_space
from processes import ROOT, python


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("stage", "is_ours"),
    [((ffcx.compiler, "compile_ufl_objects"), True), ((cffi.FFI, "compile"), False)],
    ids=["generating our code", "building stock code"],
)
def test_an_interrupt_on_the_first_rank_reaches_all_and_leaves_nothing(
    folder, monkeypatch, stage, is_ours
):
    mesh, stock, options = square(2), getattr(*stage), {"cache_dir": folder, "timeout": 1}
    u = interpolant(scalar_space(mesh) if is_ours else fem.functionspace(mesh, ("P", 1)), 2.0)
    handlers = logging.getLogger().handlers.copy()

    def interrupted(*args, **kwargs):
        stock(*args, **kwargs)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*stage, interrupted)
        fem.Expression(u, np.zeros((1, 2)), jit_options=options)
    assert not any(MPI.COMM_WORLD.allgather(list(folder.iterdir())))
    assert logging.getLogger().handlers == handlers
    expression = fem.Expression(u, np.zeros((1, 2)), jit_options=options)
    assert expression.eval(mesh, np.zeros(1, np.int32)) == pytest.approx(2)


def test_an_interrupt_that_lands_in_a_finaliser_is_not_lost(monkeypatch):
    class Garbage:
        def __del__(self):
            raise KeyboardInterrupt

    form, stock = interpolant(scalar_space(square(2)), 2.0) * ufl.dx, ffcx.naming.compute_signature
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ffcx.naming, "compute_signature", lambda *args: Garbage() and stock(*args))
        fem.form(form)
    assert integral(form) == pytest.approx(2)


@pytest.mark.parallel
def test_a_form_that_ufl_refuses_is_refused_again_at_once_on_every_rank():
    v = ufl.TestFunction(scalar_space(square(2)))
    for _ in range(2):
        with pytest.raises(ufl.algorithms.check_arities.ArityMismatch):
            fem.form((v + 1) * ufl.dx, jit_options={"timeout": 1})


def test_ctrl_c_in_a_terminal_also_kills_the_c_compiler(tmp_path):
    path = os.pathsep.join(map(str, [ROOT / "tests", ROOT]))
    assert "KeyboardInterrupt, then 2.0" in python(__file__, tmp_path, PYTHONPATH=path)


def press_ctrl_c_in_the_compiler(folder):
    """The compiler's stand-in writes half a file, and signals this program's own process group."""
    os.setpgid(0, 0)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    cache, compiler = os.path.join(folder, "cache"), os.path.join(folder, "compiler")
    with open(compiler, "w") as file:
        file.write('#!/bin/sh\nfor each; do case $each in *.o) : > "$each";; esac; done\n')
        file.write("kill -INT 0\nsleep 5\n")
    os.chmod(compiler, 0o700)
    form = interpolant(scalar_space(square(2)), 2.0) * ufl.dx
    options = {"cache_dir": cache, "timeout": 1}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("CC", compiler)
        fem.form(form, jit_options=options)
    assert os.listdir(cache) == []
    print(f"KeyboardInterrupt, then {integral(form, jit_options=options).real:.1f}")


if __name__ == "__main__":
    press_ctrl_c_in_the_compiler(sys.argv[1])
