"""Turn data on a condition's facets into prescriptions."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.conditions.constraints.boundary_data import (
    Demands,
    Prescription,
    components,
)
from basix_quad_elements.conditions.facet_data.facets import Sides
from basix_quad_elements.fem.dofs import require_family
from basix_quad_elements.fem.evaluation.user_data import Field, require_size
from basix_quad_elements.fem.interpolation.functionals import as_jets, edge_rule
from basix_quad_elements.mesh.arguments import check_corner_angle
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.shapes.families import Family
from basix_quad_elements.shapes.functionals import Quantity, on_edges

#: Jets, (facets, points, 3), or the outward parts of vectors, (facets, points).
type Data = NDArray[np.inexact]


class Boundary:
    """A condition's facets, and the prescriptions that can be made on them."""

    def __init__(
        self,
        name: str,
        V: fem.FunctionSpace,
        wanted: Family,
        facets: ArrayLike,
        corner_angle: float,
        eased: bool = False,
    ) -> None:
        self._family = require_family(V, name, wanted)
        check_corner_angle(corner_angle)
        check_mesh(V.mesh.ufl_domain())
        self._name, self._corner_angle, self._eased = name, np.radians(corner_angle), eased
        self._rule, self.sides = edge_rule(self._family), Sides(V.mesh, facets)

    def jets(self, field: Field) -> NDArray[np.inexact]:
        """Sample a deflection."""
        return self.sides.jets(field, self._family)

    def vectors(self, field: Field, or_outward: bool = False) -> NDArray[np.inexact]:
        """Sample a vector; if so allowed, it may be given by its outward part."""
        values = self.sides.values(field, self._family)
        if or_outward and values.shape[-1] != 2:
            return self._outward(values)
        require_size(values.shape[-1], 2)
        return as_jets(values)

    def scalars(self, field: Field) -> NDArray[np.inexact]:
        """Sample the outward part of a vector."""
        return self._outward(self.sides.values(field, self._family))

    def _outward(self, values: NDArray[np.inexact]) -> NDArray[np.inexact]:
        require_size(values.shape[-1], 1)
        if values[self.sides.interior].any():
            raise ValueError(
                f"bqe.{self._name} has a non-zero outward value on a facet inside the mesh, where "
                "no side is outward; give a vector, or a deflection with that slope"
            )
        return values[..., 0]

    def demand(self, first: Data | None = None, second: Data | None = None) -> Demands:
        """Prescribe one of the element's components, or both, each from its data."""
        geometry = self.sides.geometry()
        first_part, second_part = (
            None if data is None else self._prescribe(quantity, data, *geometry)
            for quantity, data in zip(components(self._family), (first, second), strict=True)
        )
        return Demands(first_part, second_part)

    def _prescribe(
        self,
        quantity: Quantity,
        data: Data,
        lengths: NDArray[np.float64],
        tangents: NDArray[np.float64],
        normals: NDArray[np.float64],
    ) -> Prescription:
        require_finite(data, self._name)
        jets = data if data.ndim == 3 else as_jets(data[..., None] * normals[:, None])
        directions = normals if quantity == Quantity.NORMAL else tangents
        ends, tangents = jets[:, [0, -1]], tangents * lengths[:, None]
        dofs = [dof for dof in self._family.dofs[1] if dof.quantity == quantity]
        return Prescription(
            self.sides.edges,
            self.sides.vertices,
            tangents,
            normals * ~self.sides.interior[:, None],
            directions,
            np.einsum("epk,ek->ep", ends[..., 1:], directions),
            np.full(len(lengths), self._corner_angle),
            np.full(len(lengths), self._eased),
            ends[:, : 2 * (quantity == Quantity.VALUE), 0],
            on_edges(dofs, self._rule, jets, tangents),
        )


def require_finite(values: NDArray[np.inexact], name: str) -> NDArray[np.inexact]:
    """Pass on the data of a condition, unless some of it is NaN or infinite."""
    if not np.isfinite(values).all():
        raise ValueError(f"the data of bqe.{name} is not finite on the boundary")
    return values
