"""The default quadrature rule, and the limits that keep a kernel's tables on the stack."""

from collections.abc import Collection, Mapping, Sized
from math import ceil
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments, extract_elements

from basix_quad_elements.compiler.jets import JetComponent
from basix_quad_elements.compiler.library import padded
from basix_quad_elements.elements import counted_degree, families_in
from basix_quad_elements.notices import warn
from basix_quad_elements.shapes.cells import PAPERS_ORDER, TRIANGLE, Cell
from basix_quad_elements.shapes.families import Family
from basix_quad_elements.shapes.geometry import CoordinateElement
from basix_quad_elements.shapes.polynomials import num_monomials

MAX_QUADRATURE_DEGREE = 30
#: The numbers in one kernel's tables. This is half of the usual 8 MiB stack.
MAX_TABLE_ENTRIES = 2**19


def with_degree(integral: ufl.Integral, cell: Cell, families: Collection[Family]) -> dict[str, Any]:
    """An integral's metadata, with a quadrature degree chosen or checked."""
    metadata, kind = dict(integral.metadata()), integral.integral_type()
    degree = metadata.get("quadrature_degree", -1)
    if degree > MAX_QUADRATURE_DEGREE:
        raise ValueError(
            f"quadrature degree {degree} is past the limit of {MAX_QUADRATURE_DEGREE} for these "
            "elements, whose tables live on the stack; use a lower degree or a finer mesh"
        )
    if degree < 0 and metadata.get("quadrature_rule") != "vertex":
        degree = min(_default_degree(integral, cell, families), MAX_QUADRATURE_DEGREE)
    elif kind == "cell" and degree >= 0:
        _warn_if_too_coarse(integral, cell, degree)
    if kind in ("vertex", "ridge"):
        return metadata
    return metadata | {"quadrature_degree": max(degree, 0)}


def _default_degree(integral: ufl.Integral, cell: Cell, families: Collection[Family]) -> int:
    estimate = int(np.max(estimate_total_polynomial_degree(integral.integrand())))
    geometry = integral.ufl_domain().ufl_coordinate_element().embedded_superdegree
    if integral.integral_type() == "cell":
        # Most cells of a curved mesh are straight, so the determinant counts as theirs.
        estimate += int(integral.ufl_domain().ufl_cell().cellname == "quadrilateral")
    else:
        # UFL counts less than the true degree on a quadrilateral. Facets can afford to be exact.
        ratios = (
            cell.scalar_degree(f.order) / counted_degree(f, cell) for f in families if f.dofs[0]
        )
        estimate = ceil(estimate * max(ratios, default=1))
    floors = [_patch_test_degree(family, cell) for family in families]
    if geometry > 1:
        element = CoordinateElement(cell, geometry)
        floors += [_balance_degree(f, element, integral.integral_type()) for f in families]
    return max([estimate, *floors])


def _balance_degree(family: Family, geometry: CoordinateElement, kind: str) -> int:
    """The lowest rule that is exact for a curved cell's area, or else for its mass balance."""
    is_scalar = family.degree == family.order
    if kind == "cell":
        return geometry.exact_degree(0 if is_scalar else family.order - 2)
    if not family.value_shape:
        return 0
    return (family.total_degree(geometry.cell) + 1) * geometry.degree - 1


def _patch_test_degree(family: Family, cell: Cell) -> int:
    """The lowest Gauss rule that passes both patch tests. On triangles UFL's estimate is exact."""
    if cell is TRIANGLE or not family.dofs[0]:
        return 0
    return 2 * family.order + (3 if family.order == PAPERS_ORDER else 5)


def _warn_if_too_coarse(integral: ufl.Integral, cell: Cell, degree: int) -> None:
    """A rule that suited the paper's element would silently spoil the matrix of a higher degree."""
    arguments = extract_arguments(integral.integrand())
    used = [f for argument in arguments for f in families_in(argument.ufl_element()) if f.dofs[0]]
    order = max((family.order for family in used), default=0)
    # This much passes the patch test for Hessians.
    needed = 2 * order + (-1 if cell is TRIANGLE else 2)
    if order > PAPERS_ORDER and degree < needed:
        warn(
            f"quadrature degree {degree} is too low for elements of this degree, which need at "
            f"least {needed} to converge; use plain dx"
        )


def num_points(integral: ufl.Integral, cell: Cell) -> int:
    """At least the number of points at which an integral tabulates."""
    for element in extract_elements(integral.integrand()):
        if element.has_custom_quadrature:
            return len(element.custom_quadrature()[1])
    metadata = integral.metadata()
    if metadata.get("quadrature_rule") == "custom":
        return len(metadata["quadrature_weights"])
    degree = metadata.get("quadrature_degree", 0)
    if integral.integral_type() == "cell":
        return len(basix.make_quadrature(basix.CellType[cell.name], degree)[1])
    return degree + 2


def check_stack(tables: Mapping[JetComponent, Sized], cell: Cell, points: int) -> None:
    """Refuse a kernel whose tables, with their monomials, could overflow the stack."""
    families = {jet.family for jet in tables}
    # Each function beyond a table's first two needs room for its values, which may be complex.
    entries = sum(padded(jet.dim) + 2 * max(len(users) - 2, 0) for jet, users in tables.items())
    entries += max((padded(num_monomials(f.total_degree(cell))) for f in families), default=1)
    if entries * points > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"{points} points are past the limit of {MAX_TABLE_ENTRIES // entries} for a kernel "
            f"with {len(tables)} tables of these elements, which live on the stack; use fewer "
            "points or quadrature rules at a time"
        )
