"""A file that is written again keeps its permissions, and is never left half written."""

import os
import stat
import struct
from pathlib import Path

from mpi4py import MPI

import pytest

import basix_quad_elements as bqe
from basix_quad_elements.io.atomic_write import replacing
from problems import random_function, scalar_space

WRITERS = {
    "a.h5": bqe.write_checkpoint,
    "a.vtu": bqe.write_vtk,
    "a.pvd": lambda path, w: bqe.write_vtk(path, w, w.x.array.sum()),
    "a.png": lambda path, w: bqe.plot(w, path),
}


@pytest.fixture
def w():
    return random_function(scalar_space(bqe.create_unit_square(MPI.COMM_SELF, 1)))


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def rewrite(path):
    with replacing(path) as draft:
        draft.write_text("new")
        assert mode(draft.parent) == 0o700


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_keeps_its_mode(name, w, tmp_path):
    WRITERS[name](tmp_path / name, w)
    (tmp_path / "plain").touch()
    assert mode(tmp_path / name) == mode(tmp_path / "plain")
    for wanted in (0o600, 0o664):
        for path in tmp_path.iterdir():
            path.chmod(wanted)
        WRITERS[name](tmp_path / name, w)
        assert {mode(path) for path in tmp_path.iterdir()} == {wanted}


def test_a_link_stays_and_its_target_keeps_its_access_control_list(tmp_path):
    path, link, key = tmp_path / "a", tmp_path / "link", "system.posix_acl_access"
    path.touch()
    link.symlink_to(path)
    # The owner may write, user 4321 may read, and the group may not, though the mode says 640.
    entries = [(1, 6, -1), (2, 4, 4321), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, key, acl)
    except (AttributeError, OSError):
        pytest.skip("no access control lists here")
    rewrite(link)
    assert link.is_symlink()
    assert (path.read_text(), os.getxattr(path, key), mode(path)) == ("new", acl, 0o640)


def test_a_file_keeps_its_group_or_else_gives_the_new_one_nothing(tmp_path, monkeypatch):
    path = tmp_path / "a"
    path.touch(0o640)
    try:
        os.chown(path, 4321, 4321)
    except OSError:
        pytest.skip("only root can give a file away")
    rewrite(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (4321, 4321, 0o640)
    monkeypatch.delattr(os, "chown")
    rewrite(path)
    assert mode(path) == 0o600


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("after", ["mkdir", "chown"])
def test_ctrl_c_leaves_the_old_files_and_nothing_else(name, after, w, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name, w)
    before, call = contents(tmp_path), getattr(os, after)

    def interrupted(path, *arguments):
        call(path, *arguments)
        if tmp_path in Path(path).parents:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, after, interrupted)
    w.x.array[:] -= 1  # and so an earlier time, whose step would replace the series' first
    with pytest.raises(KeyboardInterrupt):
        WRITERS[name](tmp_path / name, w)
    assert contents(tmp_path) == before
