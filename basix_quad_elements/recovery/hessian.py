"""A plate's Hessian, smoother and more accurate than the element's own."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from basix_quad_elements.fem.dofs import require_family
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import is_mixed
from basix_quad_elements.recovery.interfaces import Edges, all_cuts
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.patches.partition_of_unity import Blend
from basix_quad_elements.recovery.patches.polynomial_preserving import nodal_hessians
from basix_quad_elements.recovery.patches.projection import project, rules_for, samples_of
from basix_quad_elements.shapes.cells import PAPERS_ORDER
from basix_quad_elements.shapes.families import ZIENKIEWICZ, Family

#: Takes a symmetric tensor's (xx, xy, yy) to its four components.
UNPACK = np.eye(3)[[0, 1, 1, 2]]


def recover_hessian(
    u: fem.Function, *, regions: Any = None, walls: ArrayLike | None = None
) -> fem.Function:
    """Recover ∇²u as a Lagrange tensor field that is more accurate than the raw one. Collective.

    At degree 2 the field is of first order, and exact for cubics. It is continuous, except across
    `regions`, `walls` and, at higher degrees, inner edges where `u` is held at zero.

    Args:
        u: A function of the scalar element.
        regions: Cell tags, or a DG0 function. Cells with different values are kept apart.
        walls: Facets whose two sides are kept apart.
    """
    order = checked_family(u, "recover_hessian", ZIENKIEWICZ).order
    mesh = u.function_space.mesh
    edges = Edges(mesh)
    if order == PAPERS_ORDER:
        nodes = Nodes(mesh, edges.borders(regions) | edges.listed(walls))
        hessians = Blend.of_values(nodes, nodal_hessians(nodes, u))
        return hessians.combined(UNPACK).function(1, (2, 2), "hessian", u.dtype)
    nodes = Nodes(mesh, all_cuts(edges, u, regions, walls))
    rules = rules_for(nodes.parts, order)
    hessians = project(nodes, rules, samples_of(curvatures(u), rules), order)
    return hessians.combined(UNPACK).function(
        output_degree(mesh, order), (2, 2), "hessian", u.dtype
    )


def checked_family(u: Any, caller: str, wanted: Family | None = None) -> Family:
    """The family of a function that is fit to recover from. Collective."""
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"{caller} needs a Function, got {type(u).__name__}; of a mixed one, pass z.sub(i)"
        )
    family = require_family(u.function_space, caller, wanted)
    check_mesh(u.function_space.mesh.ufl_domain(), degree=family.order)
    return family


def curvatures(w: fem.Function) -> Any:
    """The raw (w_xx, w_xy, w_yy)."""
    return ufl.as_vector([w.dx(0, 0), w.dx(0, 1), w.dx(1, 1)])


def output_degree(mesh: Any, order: int) -> int:
    """The lowest degree of Lagrange element that holds recovered second derivatives well."""
    # A mixed mesh's quadrilaterals are more accurate than the triangles that hold the result.
    return max(order if is_mixed(mesh) else order - 1, 2)
