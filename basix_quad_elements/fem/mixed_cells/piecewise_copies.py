"""A stock function of the halves, copied to the true cells so that it can be sampled there.

Each half's function is continued over its whole quadrilateral, and a point's side of the diagonal
chooses between the two.
"""

import basix
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.classes import Expr

from basix_quad_elements.compiler.jets import as_tensor
from basix_quad_elements.mesh.parts import AllHalves, Part, in_space
from basix_quad_elements.parallel import taking_part
from basix_quad_elements.shapes.cells import cross
from basix_quad_elements.shapes.geometry import Geometry

#: On a curved half a function is no polynomial of its quadrilateral's reference coordinates, so the
#: copy is a fit, with this many more degrees than the function has.
_EXTRA_DEGREES = 5
#: So many cells are fitted at a time, which bounds the memory.
_BATCH = 256


def piecewise_copy(u: fem.Function, part: Part, mesh: Mesh) -> Expr:
    """A function of a mixed mesh, as an expression on the ordinary mesh of one of its parts."""
    size, count, geometry = u.function_space.value_size, part.pieces.shape[1], part.geometry()
    degree, is_curved = max(u.ufl_element().embedded_superdegree, 1), geometry.element.degree > 1
    degree += _EXTRA_DEGREES * is_curved
    V = fem.functionspace(mesh, ("DG", degree, (count * size + 1,)))
    x = geometry.push_forward(V.element.interpolation_points)
    columns = np.zeros((count, *x.shape[:2], size), dtype=u.dtype)
    for column, cells in zip(columns, part.pieces.T, strict=True):
        curved = AllHalves(part.mesh).geometry(cells).curved
        column[~curved] = _values(u, cells[~curved], x[~curved])
        if is_curved:
            column[curved] = _fitted(u, cells[curved], geometry[curved], V.element.basix_element)

    copy = fem.Function(V, dtype=u.dtype)
    table = np.concatenate([*columns, _sides(part, x)[..., None]], axis=2)
    copy.x.array.reshape(-1, table.shape[2])[V.dofmap.list] = table
    *entries, side = copy
    if count == 2:
        in_first = ufl.ge(ufl.real(side), 0)
        pairs = zip(entries[:size], entries[size:], strict=True)
        entries = [ufl.conditional(in_first, first, second) for first, second in pairs]
    return as_tensor(entries, u.ufl_shape)


def _values(
    u: fem.Function, cells: NDArray[np.int32], x: NDArray[np.float64]
) -> NDArray[np.inexact]:
    """The polynomials of some straight halves at any points: (cells, points, components)."""
    values = u.eval(in_space(u.function_space.mesh, x.reshape(-1, 2)), cells.repeat(x.shape[1]))
    return values.reshape(*x.shape[:2], u.function_space.value_size)


def _fitted(
    u: fem.Function, cells: NDArray[np.int32], whole: Geometry, lagrange: FiniteElement
) -> NDArray[np.inexact]:
    """The DoFs on true cells that fit the values in a half of each. Collective."""
    mesh, rule = u.function_space.mesh, basix.QuadratureType.gauss_jacobi
    points, _ = basix.make_quadrature(basix.CellType.triangle, 4 * lagrange.degree, rule)
    stored = points.astype(mesh.geometry.x.dtype)
    expression = fem.Expression(u, stored, taking_part(mesh.comm), dtype=u.dtype)
    dofs = np.empty((len(cells), lagrange.dim, u.function_space.value_size), dtype=u.dtype)
    for start in range(0, len(cells), _BATCH):
        batch = slice(start, start + _BATCH)
        values = expression.eval(mesh, cells[batch]).reshape(-1, len(points), dofs.shape[2])
        x = AllHalves(mesh).geometry(cells[batch]).push_forward(points)
        reference = whole[batch].pull_back(x).reshape(-1, 2).astype(stored.dtype)
        table = lagrange.tabulate(0, reference).reshape(*x.shape[:2], -1).astype(np.float64)
        # Without the directions that only round-off determines, the fit stays small elsewhere.
        left, sizes, right = np.linalg.svd(np.nan_to_num(table), full_matrices=False)
        sizes[sizes < sizes[:, :1] * np.finfo(u.dtype).eps] = np.inf
        dofs[batch] = right.swapaxes(1, 2) @ (left.swapaxes(1, 2) @ values / sizes[..., None])
    return dofs


def _sides(part: Part, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """A smooth function of points that is 0 on the diagonal, and positive in the first half."""
    first = AllHalves(part.mesh).geometry(part.cells)
    tip, start, end = first.vertices[:, :, None].swapaxes(0, 1)
    chord, across, offsets = end - start, tip - (start + end) / 2, x - start
    if first.element.degree > 1:
        t = cross(offsets, across) / cross(chord, across)
        weights = first.element.edge_basis(t.ravel())[0].reshape(*t.shape, first.element.degree - 1)
        offsets = offsets - weights @ first.bulges[:, 0]
    return np.asarray(cross(chord, offsets) / cross(chord, across))
