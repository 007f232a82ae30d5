"""Replace files whole or not at all, and keep who may read them."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import rmtree
from uuid import uuid4

from mpi4py import MPI

from basix_quad_elements.interrupts import deferred_interrupts

#: Where Linux keeps a file's access control list.
_ACL = "system.posix_acl_access"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move the result into place if nothing went wrong.

    The draft lies in a folder that only its owner can enter, so nobody else sees it before it has
    the permissions of the file that it replaces.
    """
    try:
        target = path.resolve()
        if target.exists() and not target.is_file():
            raise FileExistsError("it is a folder, or something else that is not a plain file")
        target.parent.mkdir(parents=True, exist_ok=True)
        # The folder is named before it is made, and removed inside the `try` as well, so that one
        # Ctrl-C cannot leave it behind wherever it falls.
        folder = target.with_name(f".writing-{uuid4().hex}")
        try:
            folder.mkdir(mode=0o700)
            draft = folder / path.name
            # Matplotlib runs weak references' callbacks, which would swallow a Ctrl-C.
            with deferred_interrupts(MPI.COMM_SELF):
                yield draft
            if target.exists():
                _copy_permissions(target, draft)
            os.replace(draft, target)
            rmtree(folder, ignore_errors=True)
        except BaseException:
            rmtree(folder, ignore_errors=True)
            raise
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the mode and the access control list, and the group and owner where that is allowed."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        for owner, group in [(-1, status.st_gid), (status.st_uid, -1)]:
            with suppress(OSError):
                os.chown(new, owner, group)
    if hasattr(os, "setxattr"):
        with suppress(OSError):  # there is none, unless the folder has a default list
            os.removexattr(new, _ACL)
        with suppress(OSError):
            os.setxattr(new, _ACL, os.getxattr(old, _ACL))
    if new.stat().st_gid != status.st_gid:
        # Another group may do only what everyone could.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    # File systems with no modes, such as FAT, refuse any change.
    if stat.S_IMODE(new.stat().st_mode) != mode:
        new.chmod(mode)
