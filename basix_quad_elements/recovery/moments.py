"""A plate's bending moments and shear forces."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from basix_quad_elements.mesh.parts import parts
from basix_quad_elements.parallel import anywhere
from basix_quad_elements.recovery.coefficients import Material
from basix_quad_elements.recovery.hessian import UNPACK, checked_family, curvatures, output_degree
from basix_quad_elements.recovery.interfaces import Edges, all_cuts, beside_curves
from basix_quad_elements.recovery.patches.adaptive import nodal_gradients
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.patches.partition_of_unity import Blend
from basix_quad_elements.recovery.patches.projection import (
    Rule,
    Samples,
    project,
    rules_for,
    samples_of,
)
from basix_quad_elements.shapes.families import ZIENKIEWICZ

#: Up to this degree, the error of the raw moments spoils their derivatives on a few cells.
_NOISY_ORDER = 3
#: Moments are held as (M_xx, √2 M_xy, M_yy), whose length does not depend on the axes.
_SCALES = np.sqrt([1, 2, 1])
_TENSOR = UNPACK / _SCALES
#: Takes the derivatives of those three, each along x and then y, to div M.
_DIVERGENCE = np.array([[1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1]]) / _SCALES.repeat(2)


class _Moments(NamedTuple):
    """A plate's moments.

    Attributes:
        order: The degree of the deflection's element.
        rules: Where they were sampled.
        raw: The samples.
        smooth: Their projection.
        is_stepped: Whether the plate tapers cell by cell somewhere.
        cuts: The edges that nothing was smoothed across.
    """

    order: int
    rules: list[Rule]
    raw: Samples
    smooth: Blend
    is_stepped: bool
    cuts: NDArray[np.bool_]


def bending_moments(
    w: fem.Function, D: Any, nu: Any, *, regions: Any = None, walls: ArrayLike | None = None
) -> fem.Function:
    """The moments per unit length, M = −D((1 − ν)∇²w + ν Δw I), as a tensor function. Collective.

    The result is continuous, except across joints, where D or ν jumps, and across inner walls.
    Both are found without help, unless a wall holds `w` at a value other than zero.

    Args:
        w: The deflection.
        D: The rigidity: a number, a `Constant`, a function, a UFL expression or a callable.
        nu: Poisson's ratio, likewise.
        regions: Cell tags, or a DG0 function. Cells with different values are kept apart too.
        walls: Facets whose two sides are kept apart too.
    """
    moments = _recover("bending_moments", w, D, nu, regions, walls)
    degree = output_degree(w.function_space.mesh, moments.order)
    return moments.smooth.combined(_TENSOR).function(degree, (2, 2), "moments", _dtype(w, moments))


def shear_forces(
    w: fem.Function, D: Any, nu: Any, *, regions: Any = None, walls: ArrayLike | None = None
) -> fem.Function:
    """The shear forces per unit length, Q = div M, as a vector function. Collective.

    It takes the arguments of `bending_moments`, and jumps in the same places. List the facets under
    a line load in `walls`.
    """
    moments = _recover("shear_forces", w, D, nu, regions, walls)
    nodes, is_noisy = (
        moments.smooth.charts.nodes,
        moments.order <= _NOISY_ORDER or moments.is_stepped,
    )
    gradients, degree = moments.smooth.derivatives(), output_degree(nodes.mesh, moments.order)
    rippled = beside_curves(nodes, moments.cuts) & (moments.order > _NOISY_ORDER)
    if is_noisy or anywhere(nodes.mesh.comm, rippled.any()):
        found = nodal_gradients(moments.smooth, moments.rules, moments.raw, rippled, is_noisy)
        gradients = (
            Blend.of_values(nodes, found) if is_noisy else gradients.overridden(rippled, found)
        )
    degree = 1 if is_noisy else degree
    return gradients.combined(_DIVERGENCE).function(degree, (2,), "shear", _dtype(w, moments))


def _recover(caller: str, w: Any, D: Any, nu: Any, regions: Any, walls: Any) -> _Moments:
    """Smooth the moments themselves: along a taper they are smoother than the curvatures."""
    order = checked_family(w, caller, ZIENKIEWICZ).order
    mesh = w.function_space.mesh
    edges, rules = Edges(mesh), rules_for(parts(mesh), order)
    rigidity = Material("D", D, rules, "positive", lambda d: d > 0)
    poisson = Material("nu", nu, rules, "between -1 and 1", lambda n: abs(n) < 1)

    cuts, steps = all_cuts(edges, w, regions, walls), np.zeros_like(edges.is_inner)
    for material, shift in (rigidity, 0), (poisson, 1):
        joints, small = edges.joints(material.logarithms(shift))
        cuts, steps = cuts | joints, steps | small
    triples = zip(samples_of(curvatures(w), rules), rigidity.inside, poisson.inside, strict=True)
    raw = [_SCALES * _hookes_law(*triple) for triple in triples]
    is_stepped = bool(mesh.comm.allreduce(int((steps & ~cuts).sum())))
    smooth = project(Nodes(mesh, cuts), rules, raw, order)
    return _Moments(order, rules, raw, smooth, is_stepped, cuts)


def _hookes_law(hessians: NDArray[Any], D: NDArray[Any], nu: NDArray[Any]) -> NDArray[Any]:
    xx, xy, yy = np.moveaxis(hessians, 2, 0)
    return -D[..., None] * np.stack([xx + nu * yy, (1 - nu) * xy, yy + nu * xx], axis=2)


def _dtype(w: fem.Function, moments: _Moments) -> np.dtype:
    """The deflection's precision, and complex if anything is."""
    is_complex = np.iscomplexobj(moments.smooth.coefficients)
    return np.result_type(w.dtype, np.complex64 if is_complex else np.float32)
