"""Point loads, moments and springs, as ordinary terms of a form."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.classes import Expr

from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.dofs import component_spaces
from basix_quad_elements.fem.loads.point_terms import point_terms
from basix_quad_elements.mesh.arguments import as_points


def point_load(v: Expr, point: ArrayLike, load: complex | Expr = 1.0) -> ufl.Form:
    """The form ``load(point) * v(point)``. It is exact, and works wherever a form does.

    Collective.

    Args:
        v: The test function of the scalar element, or that part of a mixed test function.
        point: Any point of the mesh as it now stands, the same on every rank. If vertices move,
            it stays at its place in its cell.
        load: A number, a `fem.Constant` or any scalar UFL expression. With the trial function, as
            in ``k * u``, the form is that of a spring.

    Returns:
        A form, to add to others.

    Raises:
        TypeError: `v` is not a test function of the scalar element.
        ValueError: The load is not a scalar, or the point is not one point of the mesh.

    Example:
        >>> L = bqe.point_load(ufl.TestFunction(W), (0.5, 0.5), 2.0)
        >>> work = fem.assemble_vector(fem.form(L)).array @ w.x.array
        >>> np.allclose(work, 2 * bqe.evaluate(w, (0.5, 0.5)))
        True
    """
    load = ufl.as_ufl(load)
    if load.ufl_shape:
        raise ValueError(f"a point load must be a scalar, but its shape is {load.ufl_shape}")
    return _point_term("point_load", v, point, load)


def point_moment(v: Expr, point: ArrayLike, moment: ArrayLike | Expr) -> ufl.Form:
    """The form ``moment(point) · grad(v)(point)``, which is exact as `point_load` is.

    Collective.

    Args:
        v: The test function of the scalar element, or that part of a mixed test function.
        point: Any point of the mesh as it now stands, the same on every rank.
        moment: Two numbers, a `fem.Constant` or any UFL vector. The moment (m, 0) is that of a load
            m / d at a small distance d along x from an opposite one. With ``k * grad(u)``, the
            form is that of a rotational spring.

    Returns:
        A form, to add to others.

    Raises:
        TypeError: `v` is not a test function of the scalar element.
        ValueError: The moment has not two components, or the point is not one point of the mesh.

    Example:
        >>> L = bqe.point_moment(ufl.TestFunction(W), (0.3, 0.4), (2.0, 3.0))
        >>> work = fem.assemble_vector(fem.form(L)).array @ w.x.array
        >>> np.allclose(work, bqe.evaluate(ufl.grad(w), (0.3, 0.4)) @ [2, 3])
        True
    """
    if not isinstance(moment, Expr):
        entries = moment.tolist() if isinstance(moment, np.ndarray) else moment
        moment = (
            ufl.as_vector(entries) if isinstance(entries, list | tuple) else ufl.as_ufl(entries)
        )
    if moment.ufl_shape != (2,):
        raise ValueError(f"a point moment has two components, but its shape is {moment.ufl_shape}")
    return _point_term("point_moment", v, point, moment)


def _point_term(caller: str, v: Expr, point: ArrayLike, load: Expr) -> ufl.Form:
    """The work of a scalar on the deflection at a point, or of a vector on its gradient."""
    mesh, x = _plate_of(v, caller), as_points(point)
    if len(x) != 1:
        raise ValueError(f"{caller} takes one point, got {len(x)}; add a form for each")
    return point_terms(ufl.inner(_kept(load), ufl.grad(v) if load.ufl_shape else v), mesh, x)


def _kept(load: Expr) -> Expr:
    """Hide a plain number from UFL, which would drop a term of 0 and compile one of 1 anew."""
    is_number = isinstance(load, ufl.classes.ScalarValue | ufl.classes.Zero)
    return ufl.variable(load) if is_number else load


def _plate_of(v: Expr, caller: str) -> Mesh:
    argument, component = v, 0
    if isinstance(v, ufl.classes.Indexed):
        argument, (component, *_) = v.ufl_operands
    if isinstance(argument, ufl.Argument) and v.ufl_shape == ():
        fields = [
            V for V in component_spaces(argument.ufl_function_space()) for _ in range(V.value_size)
        ]
        family = family_of(fields[int(component)].ufl_element())
        if family and family.name == "zienkiewicz":
            return fields[0].mesh
    raise TypeError(f"{caller} needs a test function of bqe.zienkiewicz_element")
