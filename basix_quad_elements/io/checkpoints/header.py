"""A checkpoint's JSON header: its text, and the types of its entries."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any

from basix_quad_elements.io.checkpoints.limits import HEADER_BYTES, HEADER_DEPTH, LimitError

type Entry = dict[str, Any]


def encode(header: Entry) -> bytes:
    """The header as it is stored."""
    _check_depth(header)
    text = json.dumps(header, allow_nan=False).encode("ascii")
    check_header_size(len(text))
    return text


def decode(text: bytes) -> Entry:
    """The inverse of `encode`."""
    try:
        header = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"its header is not JSON: {error}") from error
    if not isinstance(header, dict):
        raise ValueError("its header is not a JSON object")
    _check_depth(header)
    return header


def check_header_size(size: int) -> None:
    """Refuse a header of too many bytes."""
    if size > HEADER_BYTES:
        raise LimitError(
            f"its header has {size:,} bytes, and the limit is {HEADER_BYTES:,}; "
            "keep fewer fields and groups in one file"
        )


def typed[T](entry: Entry, key: str, kind: type[T]) -> T:
    """A value of exactly one type: neither `true` nor 2.0 is an integer."""
    if type(value := entry[key]) is not kind:
        raise ValueError(f"{key!r} in its header is {value!r:.40}, which is no {kind.__name__}")
    return value


def listed[T](entry: Entry, key: str, kind: type[T]) -> list[T]:
    """Likewise for a list of values."""
    return [typed({key: item}, key, kind) for item in typed(entry, key, list)]


def require_distinct(names: Iterable[str], what: str) -> None:
    """Refuse a name that would hide an earlier one."""
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} {what} {name!r:.40}")


def _check_depth(header: Entry) -> None:
    level: list[Any] = [header]
    for _ in range(HEADER_DEPTH):
        items = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for each in items for item in each if isinstance(item, dict | list)]
    if level:
        raise LimitError(f"its header is nested deeper than the limit of {HEADER_DEPTH} levels")
