"""Point loads, as ordinary terms of a linear form."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.complex import scalar_space
from basix_quad_elements.fem.dofs import cell_dofs, component_spaces
from basix_quad_elements.fem.evaluation import as_points, locate_points
from basix_quad_elements.fem.sampling import default_type
from basix_quad_elements.mesh.parts import Part, parts
from basix_quad_elements.shapes.families import ZIENKIEWICZ
from basix_quad_elements.shapes.tabulation import tabulate

_DEGREE = 9


def point_load(v: ufl.core.expr.Expr, point: ArrayLike, load: Any = 1.0) -> ufl.Form:
    """The form ``load * v(point)``, to add to a right-hand side.

    It is an integral over the point's cell, against the one pressure there that does the same work
    on every shape function. So it is exact, and works wherever a form does.

    Args:
        v: The test function of the scalar element, or that part of a mixed test function.
        point: Any point of the mesh as it now stands, the same on every rank.
        load: A number, or a `fem.Constant` if it is to change.
    """
    mesh = _mesh_of_plate(v)
    x = as_points(point)
    if len(x) != 1:
        raise ValueError(f"point_load takes one point, got {len(x)}; add a form for each")
    cells = locate_points(mesh, x)
    dtype = default_type(mesh)
    pressure = fem.Function(scalar_space(mesh), dtype=dtype)
    indicator = fem.Function(fem.functionspace(mesh, ("DG", 0)), dtype=dtype)
    for part in parts(mesh):
        for cell in part.find(cells)[1]:
            # Only the cell's owner integrates over it, so the other ranks need not hear of it.
            pressure.x.array[cell_dofs(pressure.function_space, part)[cell]] = _equivalent(
                part, cell, x
            )
            indicator.x.array[indicator.function_space.dofmap.list[part.pieces[cell]]] = 1
    return ufl.inner(load * indicator * pressure, v) * ufl.dx(degree=_DEGREE)


def _equivalent(part: Part, cell: int, x: Any) -> Any:
    """Solve with the cell's mass matrix, under the quadrature rule that the form will use."""
    cell_type = basix.CellType[part.cell.name]
    points, weights = basix.make_quadrature(cell_type, _DEGREE)
    vertices = part.coordinates([cell])[0]
    geometry = basix.create_element(basix.ElementFamily.P, cell_type, 1).tabulate(1, points)[..., 0]
    images, *jacobian = geometry @ (vertices - x)
    weights = weights * abs(np.linalg.det(np.stack(jacobian, axis=1)))
    values = tabulate(ZIENKIEWICZ.name, vertices - x, np.vstack([images, [0, 0]]))[0, :, :, 0]
    mass = values[:-1].T @ (weights[:, None] * values[:-1])
    scale = np.diag(mass) ** -0.5
    return scale * np.linalg.solve(scale[:, None] * mass * scale, scale * values[-1])


def _mesh_of_plate(v: Any) -> Any:
    argument, component = v, 0
    if isinstance(v, ufl.classes.Indexed):
        argument, (component, *_) = v.ufl_operands
    if isinstance(argument, ufl.Argument) and v.ufl_shape == ():
        fields = [
            V for V in component_spaces(argument.ufl_function_space()) for _ in range(V.value_size)
        ]
        if family_of(fields[int(component)].ufl_element()) is ZIENKIEWICZ:
            return fields[0].mesh
    raise TypeError("point_load needs a test function of bqe.zienkiewicz_element")
