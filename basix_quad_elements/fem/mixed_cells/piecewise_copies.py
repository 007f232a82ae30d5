"""A stock function of the halves, copied to the true cells so that it can be sampled there.

Each half's function is continued over its whole quadrilateral, and a point's side of the diagonal
chooses between the two.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.classes import Expr

from basix_quad_elements.compiler.jets import as_tensor
from basix_quad_elements.mesh.parts import AllHalves, Part, in_space
from basix_quad_elements.shapes.cells import cross

#: On a curved half a function is no polynomial of its quadrilateral's reference coordinates, so the
#: copy is a fit, with this many more degrees than the function has.
_EXTRA_DEGREES = 5
#: The fit takes the points with X + Y up to this. The diagonal is at 1 only in a parallelogram.
_REACH = 1.2


def piecewise_copy(u: fem.Function, part: Part, mesh: Mesh) -> Expr:
    """A function of a mixed mesh, as an expression on the ordinary mesh of one of its parts."""
    size, count, geometry = u.function_space.value_size, part.pieces.shape[1], part.geometry()
    degree, is_curved = max(u.ufl_element().embedded_superdegree, 1), geometry.element.degree > 1
    degree += _EXTRA_DEGREES * is_curved
    V = fem.functionspace(mesh, ("DG", degree, (count * size + 1,)))
    x = geometry.push_forward(V.element.interpolation_points)
    if is_curved and count == 2:
        columns = [_fitted(u, part, V, half) for half in range(count)]
    else:
        columns = [_values(u, cells, x) for cells in part.pieces.T]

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
    """At points in or near some of DOLFINx's cells: (cells, points, components)."""
    values = u.eval(in_space(u.function_space.mesh, x.reshape(-1, 2)), cells.repeat(x.shape[1]))
    return values.reshape(*x.shape[:2], u.function_space.value_size)


def _fitted(u: fem.Function, part: Part, V: fem.FunctionSpace, half: int) -> NDArray[np.inexact]:
    """The DoFs that fit one half's values. Its own map may fold if it is continued much further."""
    lagrange = V.element.basix_element
    t = (1 - np.cos(np.linspace(0, np.pi, 3 * lagrange.degree))) / 2
    points = np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2)
    points = abs(half - points[points.sum(axis=1) <= _REACH])
    values = _values(u, part.pieces[:, half], part.geometry().push_forward(points))
    table = lagrange.tabulate(0, points.astype(lagrange.dtype))[0, ..., 0].astype(np.float64)
    # Without the directions that only round-off determines, the fit stays small in the other half.
    left, sizes, right = np.linalg.svd(table, full_matrices=False)
    kept = sizes > sizes[0] * np.finfo(u.dtype).eps
    return right[kept].T @ (left[:, kept].T @ values / sizes[kept, None])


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
