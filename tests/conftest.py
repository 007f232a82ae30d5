import gc
import os
import signal
import sys

from mpi4py import MPI

import pytest
from hypothesis import settings

from meshes import KINDS

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def patience_with_the_form_cache(tmp_path_factory):
    """Here and in child processes, wait long for a form that another worker is compiling."""
    folder = tmp_path_factory.mktemp("config")
    (folder / "dolfinx").mkdir()
    (folder / "dolfinx/dolfinx_jit_options.json").write_text('{"timeout": 300}')
    os.environ["XDG_CONFIG_HOME"] = str(folder)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_raises():
    """A shell has its background jobs ignore the signal."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=KINDS[:2])
def cell(request):
    return request.param


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture(autouse=True, scope="module")
def free_communicators():
    yield
    gc.collect()


def pytest_runtest_logreport(report):
    # The other ranks would wait for this one for ever.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
