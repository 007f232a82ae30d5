"""A field made of one polynomial for each node, blended by the vertices' hat functions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from basix_quad_elements.fem.dofs import entity_dofs
from basix_quad_elements.fem.sampling import geometry_basis
from basix_quad_elements.mesh.parts import HALVES, cell_of, is_mixed
from basix_quad_elements.recovery.patches.least_squares import powers
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.shapes.polynomials import exponents, num_monomials

#: Cells are worked on in batches with about this many numbers in their tables.
_BATCH = 200_000


@dataclass(frozen=True)
class Charts:
    """The coordinates in which each node's polynomial is written.

    Attributes:
        nodes: The nodes.
        centres: The origins, relative to the nodes.
        maps: The matrices that take offsets from the origins to these coordinates.
    """

    nodes: Nodes
    centres: NDArray[np.float64]
    maps: NDArray[np.float64]

    def tables(
        self, degree: int, corners: NDArray[np.intp], hats: NDArray[np.float64]
    ) -> Iterator[tuple[slice, NDArray[np.float64]]]:
        """Batches of cells, and their nodes' powers at points: (cells, corners, powers, points).

        Args:
            degree: The highest power.
            corners: The nodes of the cells.
            hats: The corners' weights at each point, (corners, points).
        """
        step = max(_BATCH // (hats.size * num_monomials(degree)), 1)
        for start in range(0, len(corners), step):
            nodes = corners[start : start + step]
            x = self.nodes.x[nodes]
            offsets = x[:, None] - x[:, :, None] - self.centres[nodes][:, :, None]
            images = np.moveaxis(self.maps[nodes] @ offsets.swapaxes(2, 3), 2, 0)
            points = (images.reshape(-1, len(hats)) @ hats).reshape(2, *nodes.shape, -1)
            yield slice(start, start + step), np.moveaxis(powers(degree, points), 0, 2)


@dataclass(frozen=True)
class Blend:
    """A field that is continuous except across cuts.

    Attributes:
        charts: The nodes and their coordinates.
        coefficients: Those of each node's powers, (nodes, components, powers).
    """

    charts: Charts
    coefficients: NDArray[Any]

    @classmethod
    def of_values(cls, nodes: Nodes, owned: NDArray[Any]) -> "Blend":
        """The first-order field with given values at the owned nodes. Collective."""
        count = len(nodes.x)
        charts = Charts(nodes, np.zeros((count, 2)), np.broadcast_to(np.eye(2), (count, 2, 2)))
        return cls(charts, nodes.spread(owned)[..., None])

    @property
    def degree(self) -> int:
        """That of the polynomials."""
        return isqrt(2 * self.coefficients.shape[2]) - 1

    def at_nodes(self) -> NDArray[Any]:
        """The values at the owned nodes."""
        charts, owned = self.charts, slice(self.charts.nodes.num_owned)
        points = -np.einsum("nij,nj->in", charts.maps[owned], charts.centres[owned])
        return np.einsum("ncp,pn->nc", self.coefficients[owned], powers(self.degree, points))

    def in_cells(self, corners: NDArray[np.intp], hats: NDArray[np.float64]) -> NDArray[Any]:
        """The values at some points of cells, (cells, points, components)."""
        if self.degree == 0:
            return hats.T @ self.coefficients[corners, :, 0]
        shape = len(corners), hats.shape[1], self.coefficients.shape[1]
        values = np.empty(shape, dtype=self.coefficients.dtype)
        for batch, table in self.charts.tables(self.degree, corners, hats):
            each = self.coefficients[corners[batch]] @ table
            values[batch] = np.einsum("cvkp,vp->ckp", each, hats).swapaxes(1, 2)
        return values

    def derivatives(self) -> "Blend":
        """The blend of the polynomials' derivatives: each component's along x, then along y."""
        i, j = np.array(exponents(self.degree - 1)).T
        raised = np.arange(len(i)) + i + j + 1
        local = self.coefficients[..., [raised, raised + 1]] * np.array([i + 1, j + 1])
        physical = self.charts.maps.swapaxes(1, 2)[:, None] @ local
        return replace(self, coefficients=physical.reshape(len(local), 2 * local.shape[1], len(i)))

    def overridden(self, chosen: NDArray[np.bool_], values: NDArray[Any]) -> "Blend":
        """The same field, but with constants for some owned nodes' polynomials. Collective."""
        nodes, coefficients = self.charts.nodes, self.coefficients.copy()
        chosen, values = nodes.spread(chosen), nodes.spread(values)
        coefficients[chosen] = 0
        coefficients[chosen, :, 0] = values[chosen]
        return replace(self, coefficients=coefficients)

    def combined(self, matrix: NDArray[np.float64]) -> "Blend":
        """The field whose components are a matrix times this one's."""
        return replace(self, coefficients=matrix @ self.coefficients)

    def function(self, degree: int, shape: tuple[int, ...], name: str, dtype: Any) -> fem.Function:
        """The Lagrange interpolant, which is discontinuous if there are cuts. Collective."""
        nodes = self.charts.nodes
        V = fem.functionspace(nodes.mesh, ("DG" if nodes.is_cut else "Lagrange", degree, shape))
        u = fem.Function(V, name=name, dtype=dtype)
        rows = u.x.array.reshape(-1, V.value_size)
        if degree == 1 and not nodes.is_cut:
            u.x.array[entity_dofs(V, 0)[: nodes.num_owned]] = self.at_nodes()
            u.x.scatter_forward()
            return u

        cell = cell_of(nodes.mesh.ufl_domain())
        hats = geometry_basis(cell, V.element.interpolation_points.astype(np.float64))[0].T
        visits = la.vector(V.dofmap.index_map, dtype=np.float64)
        for part, corners in zip(nodes.parts, nodes.corners, strict=True):
            pieces = part.pieces[: part.num_owned]
            if is_mixed(nodes.mesh) and pieces.shape[1] == len(HALVES):
                corners = corners[:, HALVES].reshape(-1, cell.num_vertices)
            dofs = V.dofmap.list[pieces.ravel()]
            rows[dofs], visits.array[dofs] = self.in_cells(corners, hats), 1
        for vector in (u.x, visits):
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        rows /= visits.array[:, None]
        return u
