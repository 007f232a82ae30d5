"""Compile an expression once, for points that are not known yet.

FFCx compiles for fixed reference points. So an expression is split into its *inputs*, which are
functions, their derivatives, constants and geometry, and the algebra that joins them. That algebra
runs on a row of cells, one for each point, on which the inputs are constant.
"""

from collections.abc import Callable
from functools import cache
from itertools import islice

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_unit_interval
from numpy.typing import NDArray
from ufl.classes import Coefficient, Constant, Expr, GeometricQuantity, Grad

from basix_quad_elements.compiler.jets import as_tensor
from basix_quad_elements.fem.evaluation.user_data import flattened

#: How many points a compiled expression gets at a time. It bears only on speed.
_BATCH = 1024


def inputs_of(expression: Expr) -> list[Expr]:
    """The distinct inputs of an expression whose derivatives have been expanded."""
    found, seen, pending = [], set(), [expression]
    while pending:
        if isinstance(term := pending.pop(), Coefficient | Constant | Grad | GeometricQuantity):
            found.append(term)
        elif id(term) not in seen:
            seen.add(id(term))
            pending += term.ufl_operands
    return list(dict.fromkeys(found))


def as_formula(
    expression: Expr, inputs: list[Expr], dtype: np.dtype, comm: MPI.Comm
) -> Callable[[NDArray[np.inexact]], NDArray[np.inexact]]:
    """A map from rows of the inputs' components to rows of the expression's. Collective."""
    sizes = [int(np.prod(term.ufl_shape)) for term in inputs]
    mesh = _row_of_cells(np.finfo(dtype).dtype)
    V = fem.functionspace(mesh, ("DG", 0, (max(sum(sizes), 1),)))
    table = fem.Function(V, dtype=dtype)
    columns = iter(flattened(table))
    stand_ins = {
        term: as_tensor(list(islice(columns, size)), term.ufl_shape)
        for term, size in zip(inputs, sizes, strict=True)
    }
    # The last entry keeps a mesh in an expression that has turned out to be constant.
    entries = [*flattened(_replaced(expression, stand_ins)), ufl.SpatialCoordinate(mesh)[0]]
    origin = np.zeros((1, 1), mesh.geometry.x.dtype)
    compiled = fem.Expression(ufl.as_vector(entries), origin, comm, dtype=dtype)

    def batch(rows: NDArray[np.inexact]) -> NDArray[np.inexact]:
        cells = np.arange(len(rows), dtype=np.int32)
        table.x.array.reshape(_BATCH, -1)[V.dofmap.list[cells, 0], : rows.shape[1]] = rows
        return compiled.eval(mesh, cells).reshape(len(rows), len(entries))[:, :-1]

    return lambda rows: np.vstack([*map(batch, np.split(rows, range(_BATCH, len(rows), _BATCH)))])


def _replaced(node: Expr, known: dict[Expr, Expr]) -> Expr:
    """As `ufl.replace`, but without looking inside what it replaces."""
    if node not in known and node.ufl_operands:
        known[node] = node._ufl_expr_reconstruct_(*(_replaced(o, known) for o in node.ufl_operands))
    return known.get(node, node)


@cache
def _row_of_cells(dtype: np.dtype) -> Mesh:
    return create_unit_interval(MPI.COMM_SELF, _BATCH, dtype=dtype)
