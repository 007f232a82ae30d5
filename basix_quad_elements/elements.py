"""The elements as Basix custom elements.

Basix holds the true element on the reference cell, which gives DOLFINx its DoF layout and the
signs of edge fluxes. The shape functions on every other cell come from the geometry hook.
"""

from functools import cache
from typing import Any, NoReturn

import basix
import basix.ufl
import numpy as np
from dolfinx import default_real_type
from numpy.typing import DTypeLike, NDArray

from basix_quad_elements.shapes.cells import Cell, cell_named, turn_right
from basix_quad_elements.shapes.families import BRINKMAN, ZIENKIEWICZ, Family
from basix_quad_elements.shapes.tabulation import tabulate

#: The family of each Basix element that has been made, by its hash.
_families: dict[int, Family] = {}


class PhysicalElement(basix.ufl._BasixElement):
    """A UFL element whose shape functions depend on the cell's geometry."""

    def __init__(self, element: Any, family: Family) -> None:
        super().__init__(element)
        self._family = family

    def tabulate(self, nderivs: int, points: NDArray[np.floating]) -> NoReturn:
        """Refuse. This is how FFCx reads an element when the geometry hook is bypassed."""
        raise RuntimeError(
            f"the {self._family.name} element has no reference tables, since it depends on "
            "each cell's geometry; compile forms with dolfinx.fem.form, or use bqe.tabulate"
        )

    @property
    def _wcoeffs(self) -> NoReturn:
        raise NotImplementedError(
            f"the {self._family.name} element cannot be enriched; use a mixed element"
        )


def zienkiewicz_element(
    cell: basix.CellType | str = "quadrilateral", dtype: DTypeLike | None = None
) -> PhysicalElement:
    """The scalar element for plates, with DoFs (w, ∂w/∂x, ∂w/∂y) at each vertex.

    Args:
        cell: The quadrilateral or the triangle, as a Basix cell type or its name.
        dtype: The type of the mesh's coordinates, by default DOLFINx's.
    """
    return physical_element(ZIENKIEWICZ, cell, dtype)


def brinkman_element(
    cell: basix.CellType | str = "quadrilateral", dtype: DTypeLike | None = None
) -> PhysicalElement:
    """The vector element for flow, with the velocity at each vertex and the flux of each edge.

    Args:
        cell: The quadrilateral or the triangle, as a Basix cell type or its name.
        dtype: The type of the mesh's coordinates, by default DOLFINx's.
    """
    return physical_element(BRINKMAN, cell, dtype)


def physical_element(family: Family, cell: Any, dtype: DTypeLike | None) -> PhysicalElement:
    """A family's element on a cell type."""
    real = np.finfo(default_real_type if dtype is None else dtype).dtype
    return _element(family, cell_named(str(getattr(cell, "name", cell))), real)


def family_of(element: Any) -> Family | None:
    """The family of a UFL element that is itself one of ours: not mixed, not vector copies."""
    # Going by Basix's element also finds one that a user has wrapped anew.
    return (
        _families.get(element.basix_hash())
        if getattr(element, "is_custom_element", False)
        else None
    )


def is_physical(element: Any) -> bool:
    """Whether a UFL element is, or contains, one of ours."""
    return family_of(element) is not None or any(map(is_physical, element.sub_elements))


@cache
def _element(family: Family, cell: Cell, dtype: np.dtype) -> PhysicalElement:
    cell_type, degree = basix.CellType[cell.name], cell.reference_degree
    vertices = basix.geometry(cell_type)
    points, weights = basix.make_quadrature(cell_type, 2 * degree)
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell_type, degree, points)
    values = tabulate(family.name, vertices, points)[0]
    span = np.einsum("q,qdc,pq->dcp", weights, values, legendre).reshape(family.dim(cell), -1)

    # The DoFs at a vertex are the first entries of the jet of each component.
    size = family.value_size
    derivatives = len(family.vertex_dofs) // size
    at_vertex = np.eye(len(family.vertex_dofs)).reshape(-1, size, 1, derivatives)
    nowhere, nothing = np.zeros((0, 2)), np.zeros((0, size, 0, derivatives))
    x: list[list[Any]] = [list(vertices[:, None]), [nowhere] * len(cell.edges), [nowhere]]
    matrices: list[list[Any]] = [
        [at_vertex] * len(vertices),
        [nothing] * len(cell.edges),
        [nothing],
    ]
    if family.edge_dofs:
        t, t_weights = basix.make_quadrature(basix.CellType.interval, degree)
        for e, (a, b) in enumerate(cell.edges):
            tangent = vertices[b] - vertices[a]
            x[1][e] = vertices[a] + t * tangent
            matrices[1][e] = np.outer(turn_right(tangent), t_weights)[None, :, :, None]

    # Declaring a Piola map is what makes Basix change the sign of a reflected edge's flux.
    map_type = basix.MapType.contravariantPiola if family.edge_dofs else basix.MapType.identity
    element = basix.create_custom_element(
        cell_type,
        family.value_shape,
        _packed(span, dtype),
        [[_packed(entry, dtype) for entry in entries] for entries in x],
        [[_packed(entry, dtype) for entry in entries] for entries in matrices],
        derivatives // 2,
        map_type,
        basix.SobolevSpace.L2,
        False,
        1 - family.degree_drop,
        degree,
        basix.PolysetType.standard,
        dtype=dtype,
    )
    _families[element.hash()] = family
    return PhysicalElement(element, family)


def _packed(array: NDArray[np.floating], dtype: np.dtype) -> NDArray[np.floating]:
    return np.ascontiguousarray(array, dtype=dtype)
