"""The boundary conditions of plates and of flows.

Data is a UFL expression, a constant, or a callable of x with shape (3, n). It is read again at
every solve. All of these functions are collective.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_quad_elements.conditions.condition import Condition
from basix_quad_elements.conditions.resolution import Demands
from basix_quad_elements.conditions.sides import Prescription, Sides, as_indices
from basix_quad_elements.fem.dofs import require_family
from basix_quad_elements.fem.evaluation import as_points
from basix_quad_elements.fem.sampling import (
    EDGE_WEIGHTS,
    Field,
    as_field,
    edge_values,
    require_size,
)
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import global_vertices, parts, vertex_coordinates
from basix_quad_elements.parallel import on_any_rank, shared_errors
from basix_quad_elements.shapes.cells import cross
from basix_quad_elements.shapes.families import BRINKMAN, ZIENKIEWICZ, Family

#: A boundary that turns by more than this many degrees at a vertex has a corner there.
CORNER_ANGLE = 25.0


def clamped(
    W: fem.FunctionSpace,
    facets: ArrayLike,
    value: Any = 0.0,
    *,
    slope: Any = None,
    corner_angle: float = CORNER_ANGLE,
) -> Condition:
    """Fix a plate's deflection and its slope across the boundary.

    Args:
        W: A space or sub-space of the scalar element.
        facets: Facet indices.
        value: The deflection. Its gradient also gives the slope, unless `slope` does.
        slope: The derivative along the outward normal.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = _Boundary("clamped", W, ZIENKIEWICZ, facets, corner_angle)
    deflection = as_field(value, W.mesh)
    rotation = None if slope is None else as_field(slope, W.mesh)

    def demands() -> Demands:
        jets = boundary.sides.jets(deflection)
        across = jets[..., 1:] if rotation is None else boundary.scalars(rotation)[:, [0, -1]]
        return Demands(boundary.tangential(jets[..., 1:], jets[..., 0]), boundary.normal(across))

    return Condition("clamped", W, demands)


def simply_supported(
    W: fem.FunctionSpace, facets: ArrayLike, value: Any = 0.0, *, corner_angle: float = CORNER_ANGLE
) -> Condition:
    """Fix a plate's deflection, and leave it free to turn about the boundary.

    Args:
        W: A space or sub-space of the scalar element.
        facets: Facet indices.
        value: The deflection.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = _Boundary("simply_supported", W, ZIENKIEWICZ, facets, corner_angle)
    deflection = as_field(value, W.mesh)

    def demands() -> Demands:
        jets = boundary.sides.jets(deflection)
        return Demands(first=boundary.tangential(jets[..., 1:], jets[..., 0]))

    return Condition("simply_supported", W, demands)


def symmetry(
    W: fem.FunctionSpace, facets: ArrayLike, slope: Any = 0.0, *, corner_angle: float = CORNER_ANGLE
) -> Condition:
    """Fix a plate's slope across the boundary, and leave it free to deflect: a guided edge.

    Args:
        W: A space or sub-space of the scalar element.
        facets: Facet indices.
        slope: The derivative along the outward normal.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = _Boundary("symmetry", W, ZIENKIEWICZ, facets, corner_angle)
    rotation = as_field(slope, W.mesh)

    def demands() -> Demands:
        return Demands(second=boundary.normal(boundary.scalars(rotation)[:, [0, -1]]))

    return Condition("symmetry", W, demands)


def point_support(W: fem.FunctionSpace, points: ArrayLike, value: Any = 0.0) -> Condition:
    """Fix a plate's deflection at some vertices.

    Args:
        W: A space or sub-space of the scalar element.
        points: The vertices' coordinates, the same on every rank; or a one-dimensional NumPy array
            of vertex indices, such as ``peak_tags.find(tag)``.
        value: The deflection.
    """
    require_family(W, "point_support", ZIENKIEWICZ)
    mesh = W.mesh
    check_mesh(mesh.ufl_domain())
    deflection, numbers = as_field(value, mesh), global_vertices(mesh)
    if isinstance(points, np.ndarray) and points.ndim == 1 and points.dtype.kind in "iu":
        with shared_errors(mesh.comm):
            listed = as_indices(points, len(numbers), "vertex")
    else:
        listed = _vertices_at(mesh, as_points(points))
    marked = on_any_rank(mesh.topology.index_map(0), listed)
    if not mesh.comm.allreduce(len(listed)):
        raise ValueError("the support has no points on any rank; check the tag or the marker")

    def demands() -> Demands:
        found = []
        for part in parts(mesh):
            vertices = part.vertices()[: part.num_owned]
            cells = np.flatnonzero(marked[vertices].any(axis=1))
            ends, values = vertices[cells][:, part.cell.edges], edge_values(deflection, part, cells)
            require_size(values.shape[-1], 1)
            found.append((numbers[ends[marked[ends]]], values[:, :, [0, -1], 0][marked[ends]]))
        everywhere = [pair for pairs in mesh.comm.allgather(found) for pair in pairs]
        supports, amounts = map(np.concatenate, zip(*everywhere, strict=True))
        return Demands(points=(supports, _finite(amounts, "point_support")))

    return Condition("point_support", W, demands)


def velocity(
    V: fem.FunctionSpace,
    facets: ArrayLike,
    value: Any = (0.0, 0.0),
    *,
    corner_angle: float = CORNER_ANGLE,
) -> Condition:
    """Fix a flow's velocity, with the exact flux through each facet. The default is no slip.

    Args:
        V: A space or sub-space of the vector element.
        facets: Facet indices.
        value: The velocity.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = _Boundary("velocity", V, BRINKMAN, facets, corner_angle)
    field = as_field(value, V.mesh)

    def demands() -> Demands:
        values = boundary.sides.values(field)
        require_size(values.shape[-1], 2)
        return Demands(boundary.flux(values), boundary.tangential(values[:, [0, -1]]))

    return Condition("velocity", V, demands)


def slip(
    V: fem.FunctionSpace, facets: ArrayLike, value: Any = 0.0, *, corner_angle: float = CORNER_ANGLE
) -> Condition:
    """Fix a flow's normal velocity, and leave the tangential one free.

    Args:
        V: A space or sub-space of the vector element.
        facets: Facet indices.
        value: The outward velocity, or a vector whose normal component it is.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = _Boundary("slip", V, BRINKMAN, facets, corner_angle)
    field = as_field(value, V.mesh)

    def demands() -> Demands:
        values = boundary.sides.values(field)
        return Demands(boundary.flux(values if values.shape[-1] == 2 else boundary.outward(values)))

    return Condition("slip", V, demands)


class _Boundary:
    """A condition's facets, and the prescriptions that can be made on them.

    Data comes as vectors, (facets, points, 2), or as their outward parts, (facets, points).
    """

    def __init__(
        self,
        name: str,
        V: fem.FunctionSpace,
        family: Family,
        facets: ArrayLike,
        corner_angle: float,
    ) -> None:
        require_family(V, name, family)
        if not 0 <= corner_angle < 90:
            raise ValueError(
                f"corner_angle must be at least 0 and below 90 degrees, got {corner_angle}"
            )
        check_mesh(V.mesh.ufl_domain())
        self._name, self._corner_angle = name, np.radians(corner_angle)
        self.sides = Sides(V.mesh, facets)

    def scalars(self, field: Field) -> NDArray[np.inexact]:
        return self.outward(self.sides.values(field))

    def outward(self, values: NDArray[np.inexact]) -> NDArray[np.inexact]:
        require_size(values.shape[-1], 1)
        if values[self.sides.interior].any():
            raise ValueError(
                f"bqe.{self._name} has a non-zero outward value on a facet inside the mesh, where "
                "no side is outward; give a vector, or a deflection with that slope"
            )
        return values[..., 0]

    def tangential(self, vectors: NDArray[np.inexact], whole: Any = None) -> Prescription:
        geometry = self.sides.geometry()
        return self._prescribe(geometry, geometry[1], vectors, whole)

    def normal(self, data: NDArray[np.inexact]) -> Prescription:
        geometry = self.sides.geometry()
        return self._prescribe(geometry, geometry[2], data)

    def flux(self, data: NDArray[np.inexact]) -> Prescription:
        geometry = lengths, tangents, normals = self.sides.geometry()
        outward = _component(data, normals)
        fluxes = outward @ EDGE_WEIGHTS * lengths * np.sign(cross(normals, tangents))
        return self._prescribe(geometry, normals, outward[:, [0, -1]], fluxes[:, None])

    def _prescribe(
        self, geometry: Any, directions: Any, data: Any, whole: Any = None
    ) -> Prescription:
        sides, (lengths, _, normals) = self.sides, geometry
        along = _finite(_component(data, directions), self._name)
        whole = along[:, :0] if whole is None else _finite(whole, self._name)
        outward, angles = (
            normals * ~sides.interior[:, None],
            np.full(len(lengths), self._corner_angle),
        )
        return Prescription(
            sides.edges, sides.vertices, lengths, outward, directions, along, whole, angles
        )


def _component(data: NDArray[np.inexact], directions: NDArray[np.float64]) -> NDArray[np.inexact]:
    return np.einsum("epk,ek->ep", data, directions) if data.ndim == 3 else data


def _finite(values: NDArray[np.inexact], name: str) -> NDArray[np.inexact]:
    if not np.isfinite(values).all():
        raise ValueError(f"the data of bqe.{name} is not finite on the boundary")
    return values


def _vertices_at(mesh: Any, points: NDArray[np.float64]) -> NDArray[np.intp]:
    """This rank's vertices at some points, each of which must be a vertex of the mesh."""
    x = vertex_coordinates(mesh)
    distances, nearest = KDTree(x).query(points)
    offers = np.column_stack([distances, np.vstack([x, [np.nan] * 2])[nearest]])
    everyone = np.array(mesh.comm.allgather(offers))
    best = everyone[everyone[..., 0].argmin(axis=0), np.arange(len(points))]
    extent = max(mesh.comm.allgather(np.ptp(x, axis=0).max() if len(x) else 0))
    if len(misses := np.flatnonzero(best[:, 0] > 1e-6 * extent)):
        (px, py), (_, vx, vy) = points[misses[0]], best[misses[0]]
        raise ValueError(
            f"a point support must be at a vertex, and ({px:.8g}, {py:.8g}) is not; the nearest is "
            f"({vx:.12g}, {vy:.12g}): use that, or mesh with a vertex there"
        )
    return nearest[distances == best[:, 0]]
