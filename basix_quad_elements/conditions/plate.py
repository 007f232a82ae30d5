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

    Data is a constant, a UFL expression or a callable of x with shape (3, n). Every solve uses
    its present value. Collective.

    Args:
        W: A space or sub-space of the scalar element.
        facets: This rank's facet indices.
        value: The deflection. Its gradient also gives the slope, unless `slope` does.
        slope: The derivative along the outward normal.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.

    Returns:
        A `fem.DirichletBC`, for a problem's `bcs`.

    Raises:
        TypeError: If the space has another element, or `facets` are not integers.
        ValueError: If no rank has a facet, an index is out of range, the data has the wrong size or
            is not finite, or `corner_angle` is not at least 0 and below 90.
            Also if an outward value is not zero on a facet inside the mesh.

    Example:
        A cantilever under a unit load deflects by 1/8.

        >>> from dolfinx.mesh import locate_entities_boundary
        >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        >>> L = ufl.inner(1.0, v) * ufl.dx
        >>> bcs = [bqe.clamped(W, left)]
        >>> print(f"{bqe.evaluate(bqe.LinearProblem(a, L, bcs).solve(), (1, 0.5)):.5f}")
        0.12500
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
    """Fix a plate's deflection, and leave it free to rotate about the boundary.

    Data is a constant, a UFL expression or a callable of x with shape (3, n). Every solve uses
    its present value. Collective.

    Args:
        W: A space or sub-space of the scalar element.
        facets: This rank's facet indices.
        value: The deflection.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.
            If it is given, both slopes are fixed at every corner. None also finds corners by 25°,
            but at an obtuse one fixes only the mean tangent's slope, which converges far faster.

    Returns:
        A `fem.DirichletBC`, for a problem's `bcs`.

    Raises:
        TypeError: If the space has another element, or `facets` are not integers.
        ValueError: If no rank has a facet, an index is out of range, the data has the wrong size or
            is not finite, or `corner_angle` is not at least 0 and below 90.

    Example:
        Navier's series gives 0.00406 at the centre of a square.

        >>> from dolfinx.mesh import locate_entities_boundary
        >>> edges = locate_entities_boundary(mesh, 1, lambda x: np.isfinite(x[0]))
        >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        >>> L = ufl.inner(1.0, v) * ufl.dx
        >>> bcs = [bqe.simply_supported(W, edges)]
        >>> print(f"{bqe.evaluate(bqe.LinearProblem(a, L, bcs).solve(), (0.5, 0.5)):.5f}")
        0.00406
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

    Data is a constant, a UFL expression or a callable of x with shape (3, n). Every solve uses
    its present value. Collective.

    Args:
        W: A space or sub-space of the scalar element.
        facets: This rank's facet indices.
        slope: The derivative along the outward normal.
        corner_angle: The turn, in degrees, beyond which a vertex is a corner and not on a curve.

    Returns:
        A `fem.DirichletBC`, for a problem's `bcs`.

    Raises:
        TypeError: If the space has another element, or `facets` are not integers.
        ValueError: If no rank has a facet, an index is out of range, the data has the wrong size or
            is not finite, or `corner_angle` is not at least 0 and below 90.
            Also if an outward value is not zero on a facet inside the mesh.

    Example:
        Half of a clamped strip of span 2, which deflects by 2⁴ / 384.

        >>> from dolfinx.mesh import locate_entities_boundary
        >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        >>> right = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
        >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        >>> L = ufl.inner(1.0, v) * ufl.dx
        >>> bcs = [bqe.clamped(W, left), bqe.symmetry(W, right)]
        >>> print(f"{bqe.evaluate(bqe.LinearProblem(a, L, bcs).solve(), (1, 0.5)):.5f}")
        0.04167
    """
    boundary = Boundary("symmetry", W, ZIENKIEWICZ, facets, corner_angle)
    return boundary.condition(second=boundary.outward(slope))
