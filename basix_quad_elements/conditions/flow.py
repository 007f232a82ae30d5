"""The boundary conditions of flows."""

from dolfinx import fem
from numpy.typing import ArrayLike

from basix_quad_elements.conditions.dirichletbc import BoundaryValue, Condition
from basix_quad_elements.conditions.facet_data.moments import Boundary
from basix_quad_elements.mesh.arguments import CORNER_ANGLE
from basix_quad_elements.shapes.families import BRINKMAN


def velocity(
    V: fem.FunctionSpace,
    facets: ArrayLike,
    value: BoundaryValue = (0.0, 0.0),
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
    vector = boundary.vector(value)
    return boundary.condition(vector, vector)


def slip(
    V: fem.FunctionSpace,
    facets: ArrayLike,
    value: BoundaryValue = 0.0,
    *,
    corner_angle: float = CORNER_ANGLE,
) -> Condition:
    """Fix a flow's normal velocity, and leave the tangential one free.

    Args:
        V: A space or sub-space of the vector element.
        facets: Facet indices.
        value: The outward velocity, or a vector whose normal component it is.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
    """
    boundary = Boundary("slip", V, BRINKMAN, facets, corner_angle)
    return boundary.condition(boundary.vector(value, or_outward=True))
