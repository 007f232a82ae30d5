"""Read the datasets of an HDF5 file that may be hostile. Nothing is allocated on its word alone."""

import os
import re
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from basix_quad_elements.io.checkpoints.header import check_header_size
from basix_quad_elements.io.checkpoints.limits import LimitError

if TYPE_CHECKING:
    import h5py

#: The paths that the format defines. Whatever else a file holds is never opened.
_GROUPS = re.compile(r"cells|nodes|leaves|curves|(fields|tags)(/\d+)?")
_DATASETS = re.compile(
    r"header|points|(cells|nodes|fields/\d+)/(quadrilateral|triangle)|tags/\d+/(entities|values)"
    r"|leaves/(nodes|of_cells)|curves/(edges|middles|bends)"
)


def read_datasets(file: "h5py.File", file_size: int) -> dict[str, NDArray[Any]]:
    """The format's datasets by their paths, with their checksums verified."""
    datasets, total = {}, 0
    for name, dataset in _datasets(file, ""):
        _check_storage(name, dataset)
        datasets[name], total = dataset, total + dataset.nbytes
        if total > file_size:
            raise ValueError(f"with {name}, its arrays have more bytes than the file")
    check_header_size(datasets["header"].nbytes)
    if total > (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise LimitError(f"its arrays have {total:,} bytes, and this machine has {memory:,}")
    return {name: _verified(name, dataset) for name, dataset in datasets.items()}


def scalar_attribute(holder: "h5py.HLObject", name: str, kinds: str) -> int | bytes | None:
    """An attribute, if it is one value of one of NumPy's kinds of type."""
    if name not in holder.attrs:
        return None
    attribute = holder.attrs.get_id(name)
    if attribute.shape != () or attribute.dtype.kind not in kinds:
        return None
    return holder.attrs[name].item()


def _datasets(group: "h5py.Group", prefix: str) -> Iterator[tuple[str, "h5py.Dataset"]]:
    import h5py

    for key in group:
        name = f"{prefix}{key}"
        is_group = _GROUPS.fullmatch(name)
        if not (is_group or _DATASETS.fullmatch(name)):
            continue
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link to another place")
        if not isinstance(item := group[key], h5py.Group if is_group else h5py.Dataset):
            raise ValueError(f"{name} is not a {'group' if is_group else 'dataset'}")
        yield from _datasets(item, f"{name}/") if is_group else [(name, item)]


def _check_storage(name: str, dataset: "h5py.Dataset") -> None:
    """Raise unless the file itself holds every byte of a dataset, as it is."""
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name} keeps its data in another file")
    if dataset.id.get_create_plist().get_nfilters():
        raise LimitError(
            f"{name} is compressed or filtered, so the file's size does not bound its own; "
            "use the file as bqe.write_checkpoint wrote it"
        )
    kinds, ranks = ("S", [0]) if name == "header" else ("iuf", [1, 2, 3])
    if dataset.shape is None or dataset.ndim not in ranks or dataset.dtype.kind not in kinds:
        raise ValueError(f"{name} has the wrong shape or type: {dataset.shape}, {dataset.dtype}")
    if (stored := dataset.id.get_storage_size()) < dataset.nbytes:
        raise ValueError(f"{name} declares {dataset.nbytes:,} bytes, but {stored:,} were written")


def _verified(name: str, dataset: "h5py.Dataset") -> NDArray[Any]:
    array = dataset[...]
    if zlib.crc32(array) != scalar_attribute(dataset, "crc32", "iu"):
        raise ValueError(f"{name} fails its checksum")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
