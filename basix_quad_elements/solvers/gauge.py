"""Pressures that a problem determines only up to a constant in each enclosed region."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.fem import assembly
from basix_quad_elements.fem.complex import is_piecewise_constant
from basix_quad_elements.fem.dofs import entity_dofs, num_owned
from basix_quad_elements.fem.mixed import idle_dofs
from basix_quad_elements.mesh.components import components
from basix_quad_elements.mesh.parts import cell_entities
from basix_quad_elements.parallel import add_at, local_size, on_any_rank
from basix_quad_elements.shapes.families import BRINKMAN
from basix_quad_elements.solvers.constraints import Constraints
from basix_quad_elements.solvers.system import Field, System

#: An imbalance below this share of all inflows and outflows counts as quadrature error.
_IMBALANCE = 1e-6
_NEGLIGIBLE = np.sqrt(np.finfo(PETSc.RealType).eps)


def find_gauges(system: System, constraints: Constraints, A: PETSc.Mat) -> list["Gauge"]:
    """Pin one pressure in each region where a turned matrix leaves its constant free."""
    if not any(field.space.value_shape for field in system.fields):
        return []
    elements = [(field, field.space.ufl_element()) for field in system.fields]
    scalars = [f for f, e in elements if e.family_name in ("P", "DPC") and not f.space.value_shape]
    return [gauge for field in scalars if (gauge := Gauge(system, field, constraints, A)).count]


def fixed_edges(field: Field, constraints: Constraints) -> NDArray[np.bool_]:
    """The edges whose flux is fixed, in a field of the vector element. Diagonals are not."""
    V = field.space
    dofs = entity_dofs(V, 1)[:, 0]
    owned = np.flatnonzero(field.owned(dofs) & ~np.isin(dofs, idle_dofs(V)))
    return on_any_rank(
        V.mesh.topology.index_map(1), owned[constraints.fixed[field.start + dofs[owned]]]
    )


class Gauge:
    """The free constants of one pressure field.

    Attributes:
        count: How many there are.
    """

    def __init__(
        self, system: System, field: Field, constraints: Constraints, A: PETSc.Mat
    ) -> None:
        self._comm = system.comm
        count, dofs, regions = _regions(system, field, constraints)
        rows, free = field.start + dofs, ~constraints.fixed

        def image(values: Any) -> NDArray[np.floating]:
            x = np.zeros(system.size)
            x[rows] = values
            return abs(linalg.times(A, x)) * free

        # Find the equations that feel a constant pressure, and the regions that they involve.
        constant, varying = image(1.0), image(linalg.probe(self._comm, len(rows)))
        self._coupling = linalg.largest(self._comm, varying)
        scale = np.full(system.size, self._coupling)
        scale[rows] = varying[rows] + abs(A.getDiagonal().array[rows])
        felt = (constant > _NEGLIGIBLE * scale) * linalg.probe(self._comm, system.size)
        involved = (linalg.times(A, felt, transpose=True)[rows] != 0) | ~free[rows]
        floating = self._comm.allreduce(np.bincount(regions[involved], minlength=count)) == 0

        self.count = int(floating.sum())
        self._rows = rows[floating[regions]]
        self._regions = (np.cumsum(floating) - 1)[regions[floating[regions]]]
        if self.count:
            V = field.space
            form = system.compile(ufl.conj(ufl.TestFunction(V)) * ufl.dx)
            self._weights = assembly.assemble_vector(form, V, PETSc.ScalarType)[
                self._rows - field.start
            ].real
            self._speed = linalg.largest(self._comm, constraints.values)
            self._pin(constraints)

    def _pin(self, constraints: Constraints) -> None:
        present, first = np.unique(self._regions, return_index=True)
        earlier = [r for ranks in self._comm.allgather(present)[: self._comm.rank] for r in ranks]
        constraints.fixed[self._rows[first[~np.isin(present, earlier)]]] = True

    def _totals(self, values: NDArray[Any]) -> NDArray[Any]:
        return self._comm.allreduce(add_at(self.count, self._regions, values))

    def require_balance(self, residual: NDArray[np.inexact]) -> None:
        """Raise unless what flows into each region flows out, or into its sources."""
        net, gross = (
            abs(self._totals(residual[self._rows])),
            self._totals(abs(residual[self._rows])),
        )
        # A sliding wall's fluxes are all round-off, and need not cancel.
        noise = (
            1e-2 * _NEGLIGIBLE * self._coupling * self._speed * np.sqrt(self._totals(self._weights))
        )
        if (excess := net > max(_IMBALANCE, _NEGLIGIBLE) * gross + noise).any():
            raise ValueError(
                "the boundary fluxes do not balance the source: in an enclosed region they "
                f"differ by {net[excess][0]:.6g}, of {gross[excess][0]:.6g} in all; correct the "
                "data, or leave an outflow boundary without a condition"
            )

    def spread_imbalance(self, residual: NDArray[np.inexact]) -> None:
        """Share the quadrature error out by area, or all of it would land on the pinned cell."""
        shares = self._totals(residual[self._rows]) / self._totals(self._weights)
        residual[self._rows] -= self._weights * shares[self._regions]

    def remove_mean(self, x: NDArray[np.inexact]) -> None:
        """Shift the pressure in each region to a mean of zero."""
        means = self._totals(self._weights * x[self._rows]) / self._totals(self._weights)
        x[self._rows] -= means[self._regions]


def _regions(
    system: System, field: Field, constraints: Constraints
) -> tuple[int, NDArray[np.intp], NDArray[np.int64]]:
    """Number the regions that walls separate. Give a pressure's owned DoFs and their regions."""
    P: fem.FunctionSpace = field.space
    mesh = P.mesh
    edges = cell_entities(mesh, 1)
    edge_map = mesh.topology.index_map(1)
    walls = np.zeros(local_size(edge_map), dtype=bool)
    flows = [f for f in system.fields if f.family is BRINKMAN and f.space.mesh is mesh]
    if is_piecewise_constant(P) and len(flows) == 1:
        walls = fixed_edges(flows[0], constraints)

    # Each cell joins its open edges. One without any is a region by itself.
    an_open_edge = edges[np.arange(len(edges)), walls[edges].argmin(axis=1)]
    shut = walls[an_open_edge]
    count, labels = components(
        edge_map, np.where(walls[edges], an_open_edge[:, None], edges)[~shut]
    )
    cell_regions = labels[an_open_edge]
    shut[mesh.topology.index_map(2).size_local :] = False
    counts = mesh.comm.allgather(int(shut.sum()))
    cell_regions[shut] = count + sum(counts[: mesh.comm.rank]) + np.arange(shut.sum())

    regions = np.full(local_size(P.dofmap.index_map) * P.dofmap.index_map_bs, -1)
    regions[P.dofmap.list] = cell_regions[:, None]
    regions[idle_dofs(P)] = -1
    dofs = np.flatnonzero(regions[: num_owned(P)] >= 0)
    return count + sum(counts), dofs, regions[dofs]
