"""The boundary conditions of plates and of flows.

Data is a UFL expression, a constant, or a callable of x with shape (3, n). It is read again at
every solve. All of these functions are collective.
"""

from typing import Any

from dolfinx import fem
from numpy.typing import ArrayLike

from basix_quad_elements.conditions.constraints.boundary_data import Demands
from basix_quad_elements.conditions.dirichletbc import Condition
from basix_quad_elements.conditions.facet_data.moments import Boundary
from basix_quad_elements.fem.evaluation.user_data import as_field
from basix_quad_elements.mesh.arguments import CORNER_ANGLE
from basix_quad_elements.shapes.families import BRINKMAN, ZIENKIEWICZ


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
        jets = boundary.jets(deflection)
        across = jets if rotation is None else boundary.scalars(rotation)
        return boundary.demand(jets, across)

    return Condition("clamped", W, demands, [value, slope])


def simply_supported(
    W: fem.FunctionSpace, facets: ArrayLike, value: Any = 0.0, *, corner_angle: float | None = None
) -> Condition:
    """Fix a plate's deflection, and leave it free to turn about the boundary.

    Args:
        W: A space or sub-space of the scalar element.
        facets: Facet indices.
        value: The deflection.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
            Both slopes are held at a corner. By default the angle is 25°, but an obtuse corner
            holds only its mean tangent's slope, which converges far faster.
    """
    angle = CORNER_ANGLE if corner_angle is None else corner_angle
    boundary = Boundary("simply_supported", W, ZIENKIEWICZ, facets, angle, corner_angle is None)
    deflection = as_field(value, W.mesh)

    def demands() -> Demands:
        return boundary.demand(boundary.jets(deflection))

    return Condition("simply_supported", W, demands, [value])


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
        return boundary.demand(second=boundary.scalars(rotation))

    return Condition("symmetry", W, demands, [slope])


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
        jets = boundary.vectors(field)
        return boundary.demand(jets, jets)

    return Condition("velocity", V, demands, [value])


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
        return boundary.demand(boundary.vectors(field, or_outward=True))

    return Condition("slip", V, demands, [value])
