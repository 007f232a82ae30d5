"""A checkpoint's container: a JSON header and checksummed arrays in one HDF5 file.

Only rank 0 touches the file. The other ranks hold the same header, and arrays with no rows.
"""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.interrupts import deferred_interrupts
from basix_quad_elements.io.atomic_write import replacing
from basix_quad_elements.io.checkpoints.datasets import read_datasets, scalar_attribute
from basix_quad_elements.io.checkpoints.header import decode, encode
from basix_quad_elements.io.checkpoints.limits import LimitError
from basix_quad_elements.notices import require_library
from basix_quad_elements.parallel import shared_errors

#: Version 2 adds curved cells. A file has the lowest version that holds its contents.
FORMAT, VERSION = b"basix-quad-elements checkpoint", 2
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The oldest of HDF5's own formats in which its metadata has checksums.
_HDF5_FORMAT = ("v108", "v108")


@dataclass
class Archive:
    """What a checkpoint holds: its header, its arrays by their paths, and its format's version."""

    header: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    version: int = 1

    def checked(self, name: str, kind: type, *shape: int | None) -> NDArray[Any]:
        """An array, which must have a kind of number and a shape. None is any length."""
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        if not (fits and np.issubdtype(array.dtype.str, kind)):  # by size: long long is int64
            raise ValueError(f"{name} has the wrong shape or type: {array.shape}, {array.dtype}")
        return array

    def indices(self, name: str, allowed: range, *shape: int | None) -> NDArray[np.int64]:
        """Likewise for an array of numbers of rows."""
        array = self.checked(name, np.int64, *shape)
        if ((array < allowed.start) | (array >= allowed.stop)).any():
            raise ValueError(f"{name} refers to a row that does not exist")
        return array


def require_h5py(comm: MPI.Comm) -> None:
    """Name the missing library. Collective."""
    with shared_errors(comm):
        require_library("h5py", "checkpoints", "checkpoints need h5py")


def save(archive: Archive, path: Path) -> None:
    """Write a file, whole or not at all."""
    import h5py

    # HDF5 does not recover from a full disk, so it writes to memory and Python to the disk.
    image = BytesIO()
    # A string of variable length would go to a heap that has no checksum.
    header = np.array(encode(archive.header))
    with deferred_interrupts(MPI.COMM_SELF), h5py.File(image, "w", libver=_HDF5_FORMAT) as file:
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), np.int64(archive.version)
        for name, array in {"header": header, **archive.arrays}.items():
            stored = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
            file.create_dataset(name, data=stored).attrs["crc32"] = np.uint32(zlib.crc32(stored))
    with replacing(path) as draft, draft.open("wb") as stream:
        stream.write(image.getbuffer())
        stream.flush()
        # Else a crash of the machine could leave the new name on data that never reached the disk.
        os.fsync(stream.fileno())


def load(path: Path) -> Archive:
    """Read a whole file, and verify its checksums."""
    try:
        with deferred_interrupts(MPI.COMM_SELF), path.open("rb") as stream:
            return _load(stream, path)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror or error}") from error


def broadcast(comm: MPI.Comm, archive: Archive) -> Archive:
    """Give the other ranks the header of rank 0's archive, and its arrays' columns. Collective."""
    columns = {name: array[:0] for name, array in archive.arrays.items() if array.ndim}
    outline = comm.bcast(Archive(archive.header, columns, archive.version))
    return archive if comm.rank == 0 else outline


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Report what goes wrong in the block as damage to a file."""
    try:
        yield
    except MemoryError:
        raise
    except LimitError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except Exception as error:
        cause = f"lacking or unreadable: {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"cannot read {path}: the file is truncated or damaged ({cause}); use another copy"
        ) from error


def _load(stream: BinaryIO, path: Path) -> Archive:
    import h5py

    if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
        raise _foreign(path)
    with blamed_on(path):
        file = h5py.File(stream, "r")
    with file:
        with blamed_on(path):
            is_ours = scalar_attribute(file, "format", "S") == FORMAT
            version = scalar_attribute(file, "version", "iu") if is_ours else None
        if not isinstance(version, int) or version < 1:
            raise _foreign(path)
        if version > VERSION:
            raise ValueError(
                f"cannot read {path}: it has format version {version}, and this release reads up "
                f"to version {VERSION}; upgrade basix-quad-elements"
            )
        with blamed_on(path):
            arrays = read_datasets(file, os.fstat(stream.fileno()).st_size)
            return Archive(decode(arrays.pop("header").item()), arrays, version)


def _foreign(path: Path) -> ValueError:
    return ValueError(f"cannot read {path}: it is not a checkpoint from bqe.write_checkpoint")
