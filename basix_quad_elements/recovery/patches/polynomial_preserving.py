"""The Hessian at the lowest degree, from quartics fitted to the DoFs round each node."""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.fem.dofs import entity_dofs
from basix_quad_elements.recovery.patches.least_squares import (
    last_unknowns,
    member_sums,
    powers,
    rounded,
)
from basix_quad_elements.recovery.patches.nodes import Nodes
from basix_quad_elements.recovery.patches.rings import (
    Batch,
    batches,
    first_ring,
    patch_sizes,
    rows_of,
)
from basix_quad_elements.shapes.polynomials import exponents, monomial_gradients, num_monomials

#: A node with a smaller patch than this, or on the rim, takes in a second ring of cells.
_SMALLEST_PATCH = 7
#: The weight of a value against that of a slope, on a patch of unit size.
_VALUE_WEIGHT = 16.0
#: The penalty on quartic terms. It keeps small patches solvable, and damps the noise in the DoFs.
_RIDGE = 0.01
#: That on cubic terms in a lone triangle, which has nine data for a cubic's ten coefficients.
_LONE_RIDGE = 1e-9
#: The monomials in the order of elimination: linear, cubic, quartic, and last the Hessian's.
_ORDER = np.r_[0:3, 6:15, 3:6]
_CUBIC, _QUARTIC = np.arange(3, 7), np.arange(7, 12)


def nodal_hessians(nodes: Nodes, w: fem.Function) -> NDArray[Any]:
    """(w_xx, w_xy, w_yy) at each owned node. It is exact for cubics. Collective."""
    owned = slice(nodes.num_owned)
    dofs = w.x.array[entity_dofs(w.function_space, 0)[nodes.vertices[owned]]]
    data = np.hstack([nodes.x[owned], dofs])
    ring = first_ring(nodes)
    widen = nodes.on_rim[owned] | (patch_sizes(ring) < _SMALLEST_PATCH)

    hessians = np.empty((len(data), 3), dtype=data.dtype)
    for patches, chosen in (ring, ~widen), (rows_of(ring, widen).matMult(ring), widen):
        for batch in batches(patches, data, chosen):
            hessians[batch.centres] = _fit(batch, data[batch.centres, 3:].T).T
    return hessians


def _fit(batch: Batch, gradients: NDArray[Any]) -> NDArray[Any]:
    """The Hessians of damped least-squares quartics. The data is x, y and the three DoFs."""
    offsets, (rise, dx, dy) = batch.changes[:2].real, batch.changes[2:]
    ((a, _), (b, c)), points = rounded(offsets, batch.present)
    # Fit what is left after the tangent plane at the centre, which is far smaller.
    rise = rise - offsets[0] * gradients[0] - offsets[1] * gradients[1]
    slopes = (dx - b / c * dy) / a, dy / c

    values = powers(4, points, batch.present)
    sums = [values.sum(axis=1)]
    for extra in range(1, 5):
        # The powers of degree 4 + extra are the quartic ones times xᵉ, and y⁴ times the rest.
        start = num_monomials(extra - 1)
        sums.append(member_sums(values[10:], values[start]))
        sums.append(member_sums(values[14], values[start + 1 : start + extra + 1]))
    tested = [member_sums(values, rise), *(member_sums(values[:10], slope) for slope in slopes)]

    to_matrix, to_vector = _normal_equations()
    system = np.empty((15, 16, len(a)), dtype=rise.dtype)
    system[:, :15] = to_matrix @ np.vstack(sums)
    system[:, 15] = to_vector @ np.vstack(tested)
    count = sums[0][0]
    system[_QUARTIC, _QUARTIC] += _RIDGE * count
    system[_CUBIC, _CUBIC] += _LONE_RIDGE * (count < 4)
    xx, xy, yy = last_unknowns(system, 3)[:, 0]
    return np.array([a * a * xx + 2 * a * b * xy + b * b * yy, c * (a * xy + b * yy), c * c * yy])


@cache
def _normal_equations() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The maps to a fit's matrix from the sums of powers, and to its vector from the data's."""
    pairs = np.array(exponents(4))
    scaled = np.diag([1 / (factorial(i) * factorial(j)) for i, j in pairs])
    # The value and the two slopes of each monomial, as combinations of powers.
    jets = np.concatenate([scaled[:, None], monomial_gradients(4, scaled)], axis=1)[..., _ORDER]
    weighted = jets * np.array([_VALUE_WEIGHT, 1, 1])[:, None]
    products = (pairs[:, None, None] + pairs[:, None] == np.array(exponents(8))).all(axis=-1)
    gram = np.tensordot(weighted, jets, (1, 1))
    vector = np.vstack([weighted[:, 0], weighted[:10, 1], weighted[:10, 2]]).T
    return np.tensordot(gram, products, ([0, 2], [0, 1])), vector
