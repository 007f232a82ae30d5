"""Turn data on a condition's facets into prescriptions."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.conditions.sides import Prescription, Sides
from basix_quad_elements.fem.dofs import require_family
from basix_quad_elements.fem.sampling import (
    EDGE_WEIGHTS,
    Field,
    require_size,
)
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.shapes.cells import cross
from basix_quad_elements.shapes.families import Family


class Boundary:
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
        """Sample an outward value on the facets."""
        return self.outward(self.sides.values(field))

    def outward(self, values: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Check samples of an outward value, and drop their last axis."""
        require_size(values.shape[-1], 1)
        if values[self.sides.interior].any():
            raise ValueError(
                f"bqe.{self._name} has a non-zero outward value on a facet inside the mesh, where "
                "no side is outward; give a vector, or a deflection with that slope"
            )
        return values[..., 0]

    def tangential(self, vectors: NDArray[np.inexact], whole: Any = None) -> Prescription:
        """Prescribe the component along the facets, from vectors at their ends."""
        geometry = self.sides.geometry()
        return self._prescribe(geometry, geometry[1], vectors, whole)

    def normal(self, data: NDArray[np.inexact]) -> Prescription:
        """Prescribe the outward component, from data at the facets' ends."""
        geometry = self.sides.geometry()
        return self._prescribe(geometry, geometry[2], data)

    def flux(self, data: NDArray[np.inexact]) -> Prescription:
        """Prescribe the outward component and its integral, from data all along the facets."""
        geometry = lengths, tangents, normals = self.sides.geometry()
        outward = _component(data, normals)
        fluxes = outward @ EDGE_WEIGHTS * lengths * np.sign(cross(normals, tangents))
        return self._prescribe(geometry, normals, outward[:, [0, -1]], fluxes[:, None])

    def _prescribe(
        self, geometry: Any, directions: Any, data: Any, whole: Any = None
    ) -> Prescription:
        sides, (lengths, _, normals) = self.sides, geometry
        along = require_finite(_component(data, directions), self._name)
        whole = along[:, :0] if whole is None else require_finite(whole, self._name)
        outward, angles = (
            normals * ~sides.interior[:, None],
            np.full(len(lengths), self._corner_angle),
        )
        return Prescription(
            sides.edges, sides.vertices, lengths, outward, directions, along, whole, angles
        )


def _component(data: NDArray[np.inexact], directions: NDArray[np.float64]) -> NDArray[np.inexact]:
    return np.einsum("epk,ek->ep", data, directions) if data.ndim == 3 else data


def require_finite(values: NDArray[np.inexact], name: str) -> NDArray[np.inexact]:
    """Pass on the data of a condition, unless some of it is NaN or infinite."""
    if not np.isfinite(values).all():
        raise ValueError(f"the data of bqe.{name} is not finite on the boundary")
    return values
