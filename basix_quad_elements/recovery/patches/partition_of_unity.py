"""A field made of one polynomial for each node, joined by the vertices' hat functions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isqrt
from typing import Self

import numpy as np
from dolfinx import fem, la
from numpy.typing import DTypeLike, NDArray

from basix_quad_elements.fem.dofs import entity_dofs
from basix_quad_elements.mesh.parts import Part, cell_of
from basix_quad_elements.recovery.patches.least_squares import differentiation, powers
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.quadrature import CellPoints
from basix_quad_elements.shapes.polynomials import num_monomials

#: Cells are worked on in batches whose tables, of about this many numbers, stay in cache.
_BATCH = 200_000


@dataclass(frozen=True)
class Charts:
    """The coordinates, maps @ (x − origins), in which each node's polynomial is written."""

    nodes: Nodes
    origins: NDArray[np.float64]
    maps: NDArray[np.float64]

    def tables(
        self, degree: int, corners: NDArray[np.intp], points: CellPoints
    ) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """Batches of cells, and the powers of their corners: (cells, corners, powers, points)."""
        step, basis = max(_BATCH // (points.hats.size * num_monomials(degree)), 1), points.basis[0]
        for start in range(0, len(corners), step):
            nodes = corners[batch := slice(start, start + step)]
            offsets = points.geometry[batch, None] - self.origins[nodes][:, :, None]
            images = np.moveaxis(self.maps[nodes] @ offsets.swapaxes(2, 3), 2, 0)
            local = images.reshape(-1, len(basis)) @ basis
            yield batch, powers(degree, local.reshape(2, *nodes.shape, -1))


@dataclass(frozen=True)
class PatchField:
    """The sum of each node's polynomial times its hat function. It jumps only at interfaces.

    Attributes:
        charts: The nodes and their coordinates.
        coefficients: Those of each node's powers, (nodes, components, powers).
    """

    charts: Charts
    coefficients: NDArray[np.inexact]

    @classmethod
    def of_values(cls, nodes: Nodes, owned: NDArray[np.inexact]) -> Self:
        """The first-order field with given values at the owned nodes. Collective."""
        charts = Charts(nodes, nodes.x, np.broadcast_to(np.eye(2), (len(nodes.x), 2, 2)))
        return cls(charts, nodes.spread(owned)[..., None])

    @property
    def degree(self) -> int:
        """That of the polynomials."""
        return isqrt(2 * self.coefficients.shape[2]) - 1

    def at_nodes(self) -> NDArray[np.inexact]:
        """The values at the owned nodes."""
        charts, nodes = self.charts, self.charts.nodes
        table = powers(self.degree, np.einsum("nij,nj->in", charts.maps, nodes.x - charts.origins))
        return np.einsum("ncp,pn->nc", self.coefficients, table)[: nodes.num_owned]

    def in_cells(self, corners: NDArray[np.intp], points: CellPoints) -> NDArray[np.inexact]:
        """The values in cells with given nodes, (cells, points, components)."""
        if self.degree == 0:
            return points.hats.T @ self.coefficients[corners, :, 0]
        shape = len(corners), len(points.reference), self.coefficients.shape[1]
        values = np.empty(shape, dtype=self.coefficients.dtype)
        for batch, table in self.charts.tables(self.degree, corners, points):
            each = self.coefficients[corners[batch]] @ table
            values[batch] = np.einsum("cvkp,vp->ckp", each, points.hats).swapaxes(1, 2)
        return values

    def gradient(self) -> Self:
        """The field of the polynomials' derivatives: each component's along x, then along y."""
        count, size = self.coefficients.shape[1], num_monomials(self.degree - 1)
        local = np.tensordot(self.coefficients, differentiation(self.degree)[..., :size], (2, 1))
        physical = self.charts.maps.swapaxes(1, 2)[:, None] @ local
        return replace(self, coefficients=physical.reshape(len(local), 2 * count, size))

    def combined(self, matrix: NDArray[np.float64]) -> Self:
        """The field whose components are a matrix times this one's."""
        return replace(self, coefficients=matrix @ self.coefficients)

    def function(
        self, degree: int, shape: tuple[int, ...], name: str, dtype: DTypeLike
    ) -> fem.Function:
        """The Lagrange interpolant, which is discontinuous if there are interfaces. Collective."""
        nodes, mesh = self.charts.nodes, self.charts.nodes.mesh
        V = fem.functionspace(mesh, ("DG" if nodes.is_cut else "Lagrange", degree, shape))
        u = fem.Function(V, name=name, dtype=dtype)
        if degree == 1 and not nodes.is_cut:
            u.x.array[entity_dofs(V, 0)[: nodes.num_owned]] = self.at_nodes()
            u.x.scatter_forward()
            return u

        rows = u.x.array.reshape(-1, V.value_size)
        visits = la.vector(V.dofmap.index_map, dtype=np.float64)
        for part, corners in zip(nodes.parts, nodes.corners, strict=True):
            pieces = Part(mesh, cell_of(mesh.ufl_domain()), part.pieces[: part.num_owned].ravel())
            if pieces.cell is not part.cell:
                count = part.pieces.shape[1]
                whole = part.vertices()[: part.num_owned].repeat(count, axis=0)
                places = (pieces.vertices()[..., None] == whole[:, None]).argmax(axis=2)
                corners = np.take_along_axis(corners.repeat(count, axis=0), places, axis=1)
            points = CellPoints(pieces, V.element.interpolation_points.astype(np.float64))
            dofs = V.dofmap.list[pieces.cells]
            rows[dofs], visits.array[dofs] = self.in_cells(corners, points), 1
        for vector in (u.x, visits):
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        rows /= visits.array[:, None]
        return u
