"""The fields that a user hands to a writer, with their names and their mesh."""

import re
from collections.abc import Collection, Mapping, Sequence
from math import isfinite
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from basix_quad_elements.mesh.parts import mesh_of

type Fields = Expr | Sequence[Expr] | Mapping[str, Expr]


def named_fields(fields: Fields) -> dict[str, Expr]:
    """Take a function, a list of functions, or a mapping of names to fields."""
    if isinstance(fields, Mapping):
        pairs = list(fields.items())
    else:
        listed = fields if isinstance(fields, Sequence) else [fields]
        pairs = [(f.name if isinstance(f, fem.Function) else "f", f) for f in listed]
    named = {str(name): field for name, field in pairs}
    if len(named) < len(pairs):
        raise ValueError("two fields have the same name; pass a dictionary of names and fields")
    for name in named:
        if not name or re.search("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", name):
            raise ValueError(f"a field's name must be printable text, got {name!r}")
    return named


def mesh_of_fields(fields: Collection[Expr]) -> Mesh:
    """The one mesh that some functions or UFL expressions live on."""
    for field in fields:
        if not isinstance(field, Expr):
            raise TypeError(f"expected a Function or a UFL expression, got {field!r}")
    domains = {domain for field in fields for domain in ufl.domain.extract_domains(field)}
    if len(domains) != 1:
        raise ValueError(f"the fields must live on one mesh, but they live on {len(domains)}")
    return mesh_of(domains.pop())


def in_one_order(comm: MPI.Comm, named: dict[str, Expr]) -> dict[str, Expr]:
    """Put fields in rank 0's order, which those taken from a set need not have. Collective."""
    first, *others = comm.allgather(list(named))
    for rank, names in enumerate(others, start=1):
        if set(names) != set(first):
            raise ValueError(
                f"all ranks must write the same fields, but rank 0 has {first} and rank {rank} "
                f"has {names}"
            )
    return {name: named[name] for name in first}


def checked_time(t: float | None, path: Path) -> float | None:
    """The time to write to a file, if one was given."""
    if t is not None and not isfinite(float(t)):
        raise ValueError(f"cannot write {path}: the time must be finite, got {t}")
    return None if t is None else float(t)
