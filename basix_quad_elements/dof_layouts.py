"""The Basix custom elements that give DOLFINx each family's DoF layout and the signs of edge DoFs.

No shape function is ever taken from them: those come from the geometry hook.
"""

from collections.abc import Callable

import basix
import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes.cells import PAPERS_ORDER, Cell
from basix_quad_elements.shapes.families import Family
from basix_quad_elements.shapes.functionals import lobatto_rule, on_edges
from basix_quad_elements.shapes.tabulation import tabulate

#: The degree of the paper's elements on both reference cells, as Basix counts it.
_PAPERS_DEGREE = 4
#: For the vertices, the edges and the cell: an array for each entity.
type ByEntity = list[list[NDArray[np.float64]]]
#: An element's degree, span, interpolation points and matrices, and its map.
type Definition = tuple[int, NDArray[np.float64], ByEntity, ByEntity, basix.MapType]


def basix_element(
    family: Family, cell: Cell, dtype: np.dtype
) -> basix.finite_element.FiniteElement:
    """The paper's element on the reference cell, or a stand-in for a higher one."""
    describe = _true_element if family.order == PAPERS_ORDER else _stand_in
    degree, span, points, matrices, map_type = describe(family, cell)

    def packed(arrays: ByEntity) -> list[list[NDArray[np.floating]]]:
        return [[np.ascontiguousarray(array, dtype) for array in row] for row in arrays]

    return basix.create_custom_element(
        basix.CellType[cell.name],
        family.value_shape,
        np.ascontiguousarray(span, dtype),
        packed(points),
        packed(matrices),
        matrices[0][0].shape[3] // 2,
        map_type,
        basix.SobolevSpace.L2,
        not family.dofs[0],
        family.degree,
        degree,
        basix.PolysetType.standard,
        dtype=dtype,
    )


def _legendre(cell: Cell, degree: int) -> tuple[np.ndarray, np.ndarray, Callable[..., np.ndarray]]:
    """A rule on the reference cell, and a function that tabulates Basix's orthonormal set."""
    cell_type, kind = basix.CellType[cell.name], basix.PolynomialType.legendre
    points, weights = basix.make_quadrature(cell_type, 2 * degree)
    return points, weights, lambda x: basix.tabulate_polynomials(kind, cell_type, degree, x)


def _true_element(family: Family, cell: Cell) -> Definition:
    vertices = basix.geometry(basix.CellType[cell.name])
    points, weights, legendre = _legendre(cell, _PAPERS_DEGREE)
    values = tabulate(family.name, vertices, points)[0]
    span = np.einsum("q,qdc,pq->dcp", weights, values, legendre(points))

    # Basix's matrices are [DoF][component][point][derivative]: together, the last two of a jet.
    size, is_vector = family.value_size, bool(family.value_shape)
    jets = np.eye(3)[is_vector:]

    def matrix(amounts: np.ndarray) -> NDArray[np.float64]:
        by_component = amounts.reshape(len(amounts), size, len(jets) // size, amounts.shape[2])
        return by_component.swapaxes(2, 3)

    at_vertex = matrix(jets.T[[dof.quantity for dof in family.dofs[0]], :, None])
    rule = lobatto_rule(_PAPERS_DEGREE)
    samples = np.einsum("jk,pq->jpqk", jets, np.eye(len(rule.points)))
    ends = vertices[np.array(cell.edges)]
    along = [on_edges(family.dofs[1], rule, samples, b - a).transpose(2, 0, 1) for a, b in ends]
    # Even unused, the edges' points keep other packages from taking the DoFs for point values:
    # Basix then reports `interpolation_is_identity` as false.
    x = [list(vertices[:, None]), [a + rule.points[:, None] * (b - a) for a, b in ends]]
    matrices = [[at_vertex] * len(vertices), [matrix(amounts) for amounts in along]]
    return (
        _PAPERS_DEGREE,
        span.reshape(family.dim(cell), -1),
        [*x, [np.zeros((0, 2))]],
        [*matrices, [at_vertex[:0, :, :0]]],
        # Declaring a Piola map is what makes Basix change the sign of a reflected edge's flux.
        basix.MapType.contravariantPiola if is_vector else basix.MapType.identity,
    )


def _stand_in(family: Family, cell: Cell) -> Definition:
    """Moments against orthonormal polynomials that change sign as the family's DoFs do.

    Basix cannot work out the sign of a moment of a derivative. It finds the signs by reflecting the
    cell so that edge 0 runs backwards, and so only that edge's polynomials need the right parity.
    """
    degree = cell.scalar_degree(family.order) - 1 if family.dofs[0] else family.degree
    points, weights, legendre = _legendre(cell, degree)
    a, b = basix.geometry(basix.CellType[cell.name])[list(cell.edges[0])]
    mirrored = points + np.outer(1 - 2 * (points - a) @ (b - a) / ((b - a) @ (b - a)), b - a)
    parities, vectors = np.linalg.eigh(legendre(points) * weights @ legendre(mirrored).T)

    unused = list(range(len(parities)))
    first_edge = [unused.pop(0 if dof.parity < 0 else -1) for dof in family.dofs[1]]
    start = cell.num_vertices * len(family.dofs[0])
    chosen = (unused[:start] + first_edge + unused[start:])[: family.dim(cell)]
    span = np.zeros((len(chosen), family.value_size, len(parities)))
    span[:, 0] = vectors[:, chosen].T

    rows = (span @ legendre(points) * weights)[..., None]
    x: ByEntity = []
    matrices: ByEntity = []
    for count, dofs in zip((cell.num_vertices, cell.num_vertices, 1), family.dofs, strict=True):
        used = len(points) if dofs else 0
        x.append([points[:used]] * count)
        matrices.append(np.split(rows[: count * len(dofs), :, :used], count))
        rows = rows[count * len(dofs) :]
    return degree, span.reshape(len(chosen), -1), x, matrices, basix.MapType.identity
