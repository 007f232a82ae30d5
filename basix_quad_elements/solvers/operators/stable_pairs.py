"""Refuse a pressure that does not go with its velocity."""

import numpy as np
from dolfinx import fem

from basix_quad_elements.fem.de_rham import pressure_family
from basix_quad_elements.mesh.parts import parts
from basix_quad_elements.shapes.cells import TRIANGLE
from basix_quad_elements.solvers.algebra.blocks import System
from basix_quad_elements.solvers.algebra.scaling import Scales


def require_matching_pressures(system: System, scales: Scales) -> None:
    """Raise if our velocity's one scalar multiplier is not the space of its divergences.

    A smaller space silently leaves it a divergence, and Darcy flow then does not converge. A larger
    one has modes in the kernel of the gradient.
    """
    for i, velocity in enumerate(system.fields):
        if velocity.family is None or velocity.kind != "brinkman":
            continue
        coupled = scales.coupling[i] * scales.coupling[:, i] > 0
        multipliers = [
            system.fields[j].space
            for j in np.flatnonzero(coupled & (scales.coupling.diagonal() == 0))
            if system.fields[j].space.mesh is velocity.space.mesh
        ]
        pressures = [P for P in multipliers if not P.value_shape and not P.ufl_element().is_real]
        if len(pressures) == 1 and not _goes_with(pressures[0], velocity.family.degree):
            degree = velocity.family.degree
            raise ValueError(
                f"the pressure does not match the velocity: bqe.brinkman_element of degree "
                f"{degree} goes with bqe.pressure_element(cell, degree={degree - 1})"
            )


def _goes_with(P: fem.FunctionSpace, degree: int) -> bool:
    element = P.ufl_element()
    if family := pressure_family(P):
        return family.degree == degree - 1
    if not element.discontinuous:
        return degree == 1
    # Only on triangles are DOLFINx's own discontinuous elements polynomials in x and y.
    is_affine = [part.cell for part in parts(P.mesh)] == [TRIANGLE]
    return is_affine and element.embedded_superdegree == degree - 1
