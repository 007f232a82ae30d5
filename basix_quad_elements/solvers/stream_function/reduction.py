"""Solve a flow problem through the exact sequence, without factorising its saddle-point matrix.

The velocity is a particular field with the right divergence, plus the curl of a stream function,
plus one field for each hole that has a net flux of its own. The pressure then follows from the
same cell-graph Laplacian that gave the particular field.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.fem.de_rham import pressure_family
from basix_quad_elements.fem.dofs import entity_dofs
from basix_quad_elements.mesh.components import components
from basix_quad_elements.mesh.parts import boundary_edges, parts, vertex_coordinates
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.shapes.cells import counterclockwise
from basix_quad_elements.solvers.algebra.affine_map import AffineMap
from basix_quad_elements.solvers.algebra.blocks import Field, System
from basix_quad_elements.solvers.algebra.iterative_refinement import Vector
from basix_quad_elements.solvers.stream_function.basis import StreamBasis
from basix_quad_elements.solvers.stream_function.cell_laplacian import NOT_A_FLOW, CellLaplacian

#: What should vanish beside a pressure's forces is below this share of them.
_STRAY = 1e-7


def flow_fields(system: System) -> tuple[Field, Field] | None:
    """The velocity and the pressure, if those are exactly a system's fields."""
    velocities = [field for field in system.fields if field.kind == "brinkman"]
    pressures = [field for field in system.fields if pressure_family(field.space)]
    if len(system.fields) == 2 and velocities and pressures:
        return velocities[0], pressures[0]
    return None


def _stream_basis(
    system: System, velocity: Field, affine_map: AffineMap, constrained: NDArray[np.bool_]
) -> StreamBasis:
    """The basis, unless a condition makes a flux follow other unknowns."""
    dofs = entity_dofs(velocity.space, 1)[:, 0]
    fluxes = velocity.start + dofs[velocity.owned(dofs)]
    moved = affine_map.to_dofs(linalg.probe(system.comm, system.size) * ~constrained)
    if anywhere(system.comm, moved[fluxes[constrained[fluxes]]].any()):
        raise ValueError(
            "the stream-function method, which multigrid also uses for flows, cannot take periodic "
            'conditions; use method="direct"'
        )
    return StreamBasis(system, velocity, affine_map, constrained)


class StreamReduction:
    """Restricts saddle-point matrices to the divergence-free velocities of one affine map.

    Attributes:
        basis: Those velocities, but for the flows out of holes.
    """

    def __init__(
        self,
        system: System,
        fields: tuple[Field, Field],
        affine_map: AffineMap,
        constrained: NDArray[np.bool_],
    ) -> None:
        self._comm, self._velocity = system.comm, fields[0]
        self.basis = _stream_basis(system, self._velocity, affine_map, constrained)
        self._laplacian = CellLaplacian(system, fields, constrained)
        kernel = int((~constrained).sum()) - 2 * int(self._laplacian.pressures.sum())
        self._num_holes = self._comm.allreduce(kernel - self.basis.size)
        self._A = self._matrix = None
        self._hole_flows: list[NDArray[np.inexact]] | None = None

    def reduce(self, A: PETSc.Mat, weights: NDArray[np.float64]) -> PETSc.Mat:
        """Take on the constrained matrix with its unknowns' weights, and give the reduced one."""
        self._A = A
        if self._laplacian.update(A, weights):
            self._hole_flows = None
        self._check_structure()
        if self._hole_flows is None:
            self._hole_flows = self._flows_from_holes() if self._num_holes else []
        self._matrix = A.ptap(self.basis.curls, self._matrix)
        self._relaxed_flows: tuple[Any, NDArray[np.inexact]] | None = None
        return self._matrix

    def _check_structure(self) -> None:
        """Try the matrix on a pressure: it must act as `CellLaplacian` assumes, and on no curl."""
        comm, velocity, pressures = self._comm, self._velocity, self._laplacian.pressures
        p = pressures * linalg.probe(comm, len(pressures))
        # A vertex's force is a flux's times a length.
        dofs, per_length = entity_dofs(velocity.space, 0), np.ones(len(p))
        per_length[velocity.start + dofs[velocity.owned(dofs)]] = 1 / self._longest_edge()
        for transpose in (False, True):
            image, forces = (
                linalg.times(self._A, p, transpose),
                self._laplacian.forces(p, transpose),
            )
            on_curls = linalg.times(self.basis.curls, forces, transpose=True)
            stray = linalg.largest(comm, np.append((image - forces) * per_length, on_curls))
            compressible = linalg.largest(comm, image[pressures]) > 0
            if compressible or stray > _STRAY * linalg.largest(comm, forces):
                raise ValueError(NOT_A_FLOW)

    def _longest_edge(self) -> float:
        """Its larger extent, in x or in y."""
        x = vertex_coordinates(self._velocity.space.mesh)
        return linalg.largest(self._comm, np.diff(x[self.basis.ends], axis=1))

    def _flows_from_holes(self) -> list[NDArray[np.inexact]]:
        """Divergence-free fields that carry a net flux between open loops of the boundary."""
        velocity, count = self._velocity, self._num_holes
        V, mesh = velocity.space, velocity.space.mesh
        boundary, ends = boundary_edges(mesh), self.basis.ends
        loops = components(mesh.topology.index_map(0), ends[boundary])[1]
        outward = np.zeros(len(ends))
        for part in parts(mesh):
            sense = counterclockwise(part.cell, part.coordinates())
            outward[part.edges()] = sense * part.edge_signs()

        openings = boundary[~self.basis.walls[boundary]]
        flows = []
        for loop in np.unique(np.concatenate(self._comm.allgather(loops[ends[openings, 0]]))):
            edges = openings[loops[ends[openings, 0]] == loop]
            x = np.zeros(len(self._laplacian.fluxes), dtype=PETSc.ScalarType)
            x[velocity.start + entity_dofs(V, 1)[edges, 0]] = outward[edges]
            flows.append(self._laplacian.without_divergence(x))
        if not 0 < count < len(flows):
            raise ValueError(NOT_A_FLOW)
        # The net fluxes of a region's loops add up to zero, so some combinations vanish.
        table = np.array(flows)
        return list(
            np.linalg.eigh(self._comm.allreduce(table.conj() @ table.T))[1][:, -count:].T @ table
        )

    def solve(
        self, b: Vector, ksp: PETSc.KSP, solve: Callable[[PETSc.KSP, Vector], Vector]
    ) -> Vector:
        """Solve the whole system, given a solver for the reduced one and the way to call it."""
        curls = self.basis.curls

        def with_curl(x: Vector, load: Vector | float) -> Vector:
            residual = linalg.times(curls, load - linalg.times(self._A, x), transpose=True)
            return x + linalg.times(curls, solve(ksp, residual))

        settings = ksp.getType(), ksp.getTolerances()
        if self._relaxed_flows is None or self._relaxed_flows[0] != settings:
            relaxed = [with_curl(flow, 0) for flow in self._hole_flows or []]
            self._relaxed_flows = settings, np.array(relaxed)
        flows = self._relaxed_flows[1]
        x = with_curl(self._laplacian.velocity_for(b), b)
        if len(flows):
            images = np.column_stack(
                [*(linalg.times(self._A, f) for f in flows), b - linalg.times(self._A, x)]
            )
            small = self._comm.allreduce(flows @ images)
            x += np.linalg.solve(small[:, :-1], small[:, -1]) @ flows
        return x + self._laplacian.pressure_for(b - linalg.times(self._A, x))
