"""The boundary conditions of plates."""

from dolfinx import fem
from numpy.typing import ArrayLike

from basix_quad_elements.conditions.dirichletbc import BoundaryValue, Condition
from basix_quad_elements.conditions.facet_data.moments import Boundary
from basix_quad_elements.mesh.arguments import CORNER_ANGLE
from basix_quad_elements.shapes.families import ZIENKIEWICZ


def clamped(
    W: fem.FunctionSpace,
    facets: ArrayLike,
    value: BoundaryValue = 0.0,
    *,
    slope: BoundaryValue | None = None,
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
    deflection = boundary.deflection(value)
    return boundary.condition(deflection, deflection if slope is None else boundary.outward(slope))


def simply_supported(
    W: fem.FunctionSpace,
    facets: ArrayLike,
    value: BoundaryValue = 0.0,
    *,
    corner_angle: float | None = None,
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
    return boundary.condition(boundary.deflection(value))


def symmetry(
    W: fem.FunctionSpace,
    facets: ArrayLike,
    slope: BoundaryValue = 0.0,
    *,
    corner_angle: float = CORNER_ANGLE,
) -> Condition:
    """Fix a plate's slope across the boundary, and leave it free to deflect: a guided edge.

    Args:
        W: A space or sub-space of the scalar element.
        facets: Facet indices.
        slope: The derivative along the outward normal.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = Boundary("symmetry", W, ZIENKIEWICZ, facets, corner_angle)
    return boundary.condition(second=boundary.outward(slope))
