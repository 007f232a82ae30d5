"""The default quadrature rule, and the limits that keep a kernel's tables on the stack."""

from math import ceil
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements

from basix_quad_elements.shapes.cells import Cell

MAX_QUADRATURE_DEGREE = 30
#: Tables times points in one kernel. At 128 bytes each, this is half of the usual 8 MiB stack.
MAX_TABLE_ROWS = 32768


def with_degree(integral: ufl.Integral, cell: Cell) -> dict[str, Any]:
    """An integral's metadata, with a quadrature degree chosen or checked."""
    metadata = dict(integral.metadata())
    degree = metadata.get("quadrature_degree", -1)
    if degree > MAX_QUADRATURE_DEGREE:
        raise ValueError(
            f"quadrature degree {degree} is past the limit of {MAX_QUADRATURE_DEGREE} for these "
            "elements, whose tables live on the stack; use a lower degree or a finer mesh"
        )
    if degree < 0 and metadata.get("quadrature_rule") != "vertex":
        estimate = int(np.max(estimate_total_polynomial_degree(integral.integrand())))
        if integral.integral_type() == "cell":
            determinant = ufl.JacobianDeterminant(integral.ufl_domain())
            estimate += estimate_total_polynomial_degree(determinant)
        else:
            # UFL counts the degree on the reference cell. Facets are cheap enough to be exact.
            estimate = ceil(estimate * cell.degree / cell.reference_degree)
        degree = min(max(estimate, cell.least_quadrature_degree), MAX_QUADRATURE_DEGREE)
    if integral.integral_type() in ("vertex", "ridge"):
        return metadata
    return metadata | {"quadrature_degree": max(degree, 0)}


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


def check_stack(tables: int, points: int) -> None:
    """Refuse a kernel whose tables could overflow the stack."""
    # The monomials at the points take as much room as two more tables.
    if (tables + 2) * points > MAX_TABLE_ROWS:
        raise ValueError(
            f"{points} points are past the limit of {MAX_TABLE_ROWS // (tables + 2)} for a kernel "
            f"with {tables} tables of these elements, which live on the stack; use fewer points or "
            "quadrature rules at a time"
        )
