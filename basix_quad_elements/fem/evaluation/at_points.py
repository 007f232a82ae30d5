"""Values of functions and expressions at points anywhere in a mesh.

An expression is split into its *inputs*, which are functions, their derivatives, constants and
geometry, and the algebra that joins them. FFCx compiles that algebra once, for any points.
"""

from functools import cache
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from basix_quad_elements.compiler.jets import as_tensor
from basix_quad_elements.fem.evaluation.in_cells import derivatives_in_cells, rational_in_cells
from basix_quad_elements.fem.evaluation.user_data import flattened, scalar_type
from basix_quad_elements.mesh.arguments import as_points
from basix_quad_elements.mesh.parts import mesh_of, parts
from basix_quad_elements.mesh.point_location import locate_points
from basix_quad_elements.shapes.cells import signed_areas

_INPUTS = (ufl.Coefficient, ufl.Constant, ufl.classes.GeometricQuantity, ufl.classes.Grad)


def evaluate(u: Any, points: ArrayLike) -> NDArray[np.inexact]:
    """The values of a function or an expression at points anywhere in its mesh, on every rank.

    Args:
        u: A function of any element, a sub-function, or a UFL expression such as ``grad(w)``.
        points: One point or an array of them, the same on every rank. A point on an edge counts
            as in the cell that came first in the mesh's input.

    Returns:
        The shape of `points`, with its last axis replaced by the shape of `u`.
    """
    mesh, x = _mesh_of_expression(u), as_points(points)
    cells = locate_points(mesh, x)
    mine = cells >= 0
    if isinstance(u, fem.Function):
        found = derivatives_in_cells(u, x[mine], cells[mine], 0)
    else:
        found = _Row(mesh, x[mine], cells[mine], scalar_type(u, mesh)).values(u)
    values = np.zeros((len(x), found.shape[1]), dtype=found.dtype)
    values[mine] = found
    mesh.comm.Allreduce(MPI.IN_PLACE, values)
    return values.reshape(np.shape(points)[:-1] + u.ufl_shape)[()]


def _mesh_of_expression(u: Any) -> Any:
    if isinstance(u, fem.Function):
        return u.function_space.mesh
    if not isinstance(u, ufl.core.expr.Expr):
        raise TypeError(f"expected a Function or a UFL expression, got {u!r}")
    if extract_type(u, (ufl.Argument, ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)):
        raise ValueError(
            "an expression has no value at a point if it holds a test or trial function, a "
            "quantity of facets or a restriction to one side"
        )
    if len(domains := set(ufl.domain.extract_domains(u))) != 1:
        raise ValueError(f"the expression must live on one mesh, but it lives on {len(domains)}")
    return mesh_of(domains.pop())


class _Row:
    """A row of cells, one for each point, on which an expression's inputs are constant."""

    def __init__(
        self, mesh: Any, x: NDArray[np.float64], cells: NDArray[np.int32], dtype: Any
    ) -> None:
        self._mesh, self._x, self._cells, self._dtype = mesh, x, cells, dtype
        self._count, self._real = max(len(x), 1), mesh.geometry.x.dtype
        self._row = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, self._count, dtype=self._real)
        self._restated: dict[Any, Any] = {}

    def values(self, expression: ufl.core.expr.Expr) -> NDArray[np.inexact]:
        """The expression's components at the points. Collective."""
        entries = flattened(self._restate(expand_derivatives(expression)))
        # The last entry keeps a mesh in an expression that has turned out to be constant.
        flat = ufl.as_vector([*entries, ufl.SpatialCoordinate(self._row)[0]])
        origin = np.zeros((1, 1), self._real)
        compiled = fem.Expression(flat, origin, self._mesh.comm, dtype=self._dtype)
        table = compiled.eval(self._row, np.arange(self._count, dtype=np.int32))
        return table.reshape(self._count, -1)[: len(self._x), :-1]

    def _restate(self, node: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if node not in self._restated:
            if isinstance(node, _INPUTS):
                self._restated[node] = self._carried(node)
            elif node._ufl_is_terminal_:
                self._restated[node] = node
            else:
                operands = map(self._restate, node.ufl_operands)
                self._restated[node] = node._ufl_expr_reconstruct_(*operands)
        return self._restated[node]

    def _carried(self, node: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        values = _input_values(node, self._mesh, self._x, self._cells)
        V = fem.functionspace(self._row, _constants(values.shape[1], self._real))
        function = fem.Function(V, dtype=self._dtype)
        function.x.array.reshape(self._count, -1)[V.dofmap.list[: len(values), 0]] = values
        return as_tensor(flattened(function), node.ufl_shape)


@cache
def _constants(size: int, dtype: np.dtype) -> Any:
    return basix.ufl.element("DG", "interval", 0, shape=(size,), dtype=dtype)


def _input_values(
    node: ufl.core.expr.Expr, mesh: Any, x: NDArray[np.float64], cells: NDArray[np.int32]
) -> NDArray[np.inexact]:
    """The components of a terminal or of one of its derivatives, (points, components)."""
    terminal, order = node, 0
    while isinstance(terminal, ufl.classes.Grad):
        terminal, order = terminal.ufl_operands[0], order + 1
    if isinstance(terminal, fem.Function):
        return derivatives_in_cells(terminal, x, cells, order)
    if isinstance(node, fem.Constant):
        return np.tile(node.value.ravel(), (len(x), 1))
    if isinstance(node, ufl.SpatialCoordinate):
        return x
    if isinstance(node, ufl.CellVolume):
        areas = np.zeros((len(x), 1))
        for part in parts(mesh):
            inside, local = part.find(cells)
            areas[inside, 0] = abs(signed_areas(part.cell, part.coordinates(local)))
        return areas
    return rational_in_cells(node, parts(mesh), x, cells, degree=1, power=2 * order + 1)
