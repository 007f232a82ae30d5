"""The elements of the sequence W_k → V_{k-1} → P_{k-2}, each with its list of functionals."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.shapes import orthonormal, scalar, velocity
from basix_quad_elements.shapes.cells import PAPERS_ORDER, Cell, Frames
from basix_quad_elements.shapes.functionals import Dof, Quantity, moments
from basix_quad_elements.shapes.polynomials import num_monomials

ORDERS = range(PAPERS_ORDER, 6)
Array = NDArray[np.inexact]


@dataclass(frozen=True, eq=False)
class Family:
    """A physically defined element of one degree, on every cell type.

    Attributes:
        name: Also the name of its header in `c`, which defines what `c/element.h` lists.
        order: Its sequence's k, which is the degree of that sequence's scalar element.
        degree: The degree of the complete polynomials that it contains.
        value_shape: The shape of its values.
        dofs: The functionals at each vertex, on each edge and in the cell. A cell's DoFs come in
            that order, entity by entity.
        total_degree: The degree of its polynomials on a cell type.
        construct: Maps k, the cells and those three groups of DoFs to `polynomials`.
    """

    name: str
    order: int
    degree: int
    value_shape: tuple[int, ...]
    dofs: tuple[tuple[Dof, ...], tuple[Dof, ...], tuple[Dof, ...]]
    total_degree: Callable[[Cell], int]
    construct: Callable[[int, Frames, Array, Array, Array], list[Array]]

    @property
    def edge_quantities(self) -> tuple[Quantity, Quantity]:
        """What the first and the second component of the data on an edge measure."""
        if self.value_shape:
            return Quantity.NORMAL, Quantity.TANGENTIAL
        return Quantity.VALUE, Quantity.NORMAL

    @property
    def value_size(self) -> int:
        """The number of components."""
        return int(np.prod(self.value_shape))

    def dim(self, cell: Cell) -> int:
        """The number of DoFs of one cell."""
        return cell.num_vertices * (len(self.dofs[0]) + len(self.dofs[1])) + len(self.dofs[2])

    def polynomials(self, frames: Frames, dofs: Array) -> list[Array]:
        """Map DoFs, (dofs, cells, functions), to each component's coefficients, likewise."""
        n, sizes = frames.cell.num_vertices, [len(group) for group in self.dofs]
        vertices, edges, inside = np.split(dofs, n * np.cumsum(sizes[:2]))
        vertices, edges = (
            group.reshape(n, size, *dofs.shape[1:])
            for group, size in zip((vertices, edges), sizes, strict=False)
        )
        return self.construct(self.order, frames, vertices, edges, inside)


def _zienkiewicz(k: int) -> Family:
    vertex = Dof("value", Quantity.VALUE), Dof("dx", Quantity.X), Dof("dy", Quantity.Y)
    edge = moments("mean", Quantity.VALUE, k - 3) + moments("slope", Quantity.NORMAL, k - 2)
    dofs = vertex, edge, ()
    return Family("zienkiewicz", k, k, (), dofs, lambda c: c.scalar_degree(k), scalar.polynomials)


def _brinkman(k: int) -> Family:
    vertex = Dof("x", Quantity.X), Dof("y", Quantity.Y)
    edge = moments("flux", Quantity.NORMAL, max(k - 2, 1))
    edge += moments("circulation", Quantity.TANGENTIAL, k - 2)
    dofs = vertex, edge, moments("source", Quantity.DIVERGENCE, num_monomials(k - 2), start=1)
    return Family(
        "brinkman", k, k - 1, (2,), dofs, lambda c: c.scalar_degree(k) - 1, velocity.polynomials
    )


def _pressure(k: int) -> Family:
    def construct(order: int, frames: Frames, _: Array, __: Array, means: Array) -> list[Array]:
        return [orthonormal.combination(frames, order - 2, means)]

    dofs = (), (), moments("mean", Quantity.VALUE, num_monomials(k - 2))
    return Family("pressure", k, k - 2, (), dofs, lambda _: k - 2, construct)


#: By name, then by degree.
FAMILIES = {
    make.__name__[1:]: {family.degree: family for family in map(make, ORDERS)}
    for make in (_zienkiewicz, _brinkman, _pressure)
}


def family_named(name: str, degree: int | None = None) -> Family:
    """Look a family up, by default at its lowest degree, or say which there are."""
    if name not in FAMILIES:
        raise ValueError(f"unknown element {name!r}; choose from {sorted(FAMILIES)}")
    by_degree = FAMILIES[name]
    lowest, *_, highest = by_degree
    degree = lowest if degree is None else degree
    if isinstance(degree, bool) or not isinstance(degree, Integral) or degree not in by_degree:
        raise ValueError(
            f"the {name} element has no degree {degree!r}; "
            f"use an integer from {lowest} to {highest}"
        )
    return by_degree[degree]


#: The paper's elements.
ZIENKIEWICZ, BRINKMAN = family_named("zienkiewicz"), family_named("brinkman")
