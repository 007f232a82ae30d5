"""The boundary conditions of plates and of flows.

Data is a UFL expression, a constant, or a callable of x with shape (3, n). It is read again at
every solve. All of these functions are collective.
"""

from typing import Any

from dolfinx import fem
from numpy.typing import ArrayLike

from basix_quad_elements.conditions.boundary import Boundary
from basix_quad_elements.conditions.condition import Condition
from basix_quad_elements.conditions.resolution import Demands
from basix_quad_elements.fem.sampling import (
    as_field,
    require_size,
)
from basix_quad_elements.shapes.families import BRINKMAN, ZIENKIEWICZ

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
    boundary = Boundary("clamped", W, ZIENKIEWICZ, facets, corner_angle)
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
    boundary = Boundary("simply_supported", W, ZIENKIEWICZ, facets, corner_angle)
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
    boundary = Boundary("symmetry", W, ZIENKIEWICZ, facets, corner_angle)
    rotation = as_field(slope, W.mesh)

    def demands() -> Demands:
        return Demands(second=boundary.normal(boundary.scalars(rotation)[:, [0, -1]]))

    return Condition("symmetry", W, demands)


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
    boundary = Boundary("velocity", V, BRINKMAN, facets, corner_angle)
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
    boundary = Boundary("slip", V, BRINKMAN, facets, corner_angle)
    field = as_field(value, V.mesh)

    def demands() -> Demands:
        values = boundary.sides.values(field)
        return Demands(boundary.flux(values if values.shape[-1] == 2 else boundary.outward(values)))

    return Condition("slip", V, demands)
