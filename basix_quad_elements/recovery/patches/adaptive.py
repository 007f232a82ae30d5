"""The gradient of a field whose error is as large as its change across one cell.

The raw moments are like that at low degrees, so no fit on a few cells converges. Here each node
fits cubics on ever wider patches, and weights their gradients by their estimated errors. Wide
patches win where the field is smooth, and narrow ones near a column, a load or a corner. Unlike the
other recoveries, this one is not linear in the field.
"""

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from basix_quad_elements import linalg
from basix_quad_elements.recovery.patches import least_squares as fit
from basix_quad_elements.recovery.patches.partition_of_unity import PatchField
from basix_quad_elements.recovery.patches.projection import Projection
from basix_quad_elements.recovery.patches.rings import Batch, batches, first_ring, rows_of
from basix_quad_elements.recovery.quadrature import Samples

# Seven constants, tuned for the least error of the shear on 16² to 64² distorted cells: along the
# supported square's edges, round a column under it, and on a clamped disc; and in strips with a
# step in thickness, a graded one, a line support, the end of one, and one or two rows of cells.
#: The rings of cells in the patches. Each has twice the last's.
_RINGS = 2, 4, 8, 16
#: The penalty on cubic terms, which damps the noise.
_DAMPING = 3e-3
#: A fit that amplifies the noise's variance by more, as on too few rows of nodes, is discarded.
_MOST_GAIN = 1e4
#: So is one whose residual passes this share of the field and its change. It hides a singularity.
_MOST_RESIDUAL = 0.05
#: What makes the residual of the raw field comparable with those of its means.
_RAW_FACTOR = 0.8
#: A patch's share in the result falls with this power of its estimated error.
_SHARPNESS = 4
#: One with this many times the error of a narrower one is not widened. That only saves time.
_HOPELESS = 2


def nodal_gradients(
    projection: Projection, raw: Samples, smooth: PatchField
) -> NDArray[np.inexact]:
    """Each component's derivatives along x and y at the owned nodes. Collective.

    Args:
        projection: The nodes, and where the field was sampled.
        raw: The field.
        smooth: Its projection, which serves as the narrowest patch.
    """
    nodes, columns = projection.nodes, []
    residuals = projection.residuals(smooth, raw)
    for rule, values, residual in zip(projection.rules, raw, residuals, strict=True):
        squares = (np.abs(residual) ** 2).sum(axis=2)
        columns.append(np.dstack([np.ones_like(squares), squares, rule.points.positions(), values]))
    # Most of the noise cancels in a mean under a hat function, which belongs at the hat's centroid.
    areas, squares, sums = np.split(projection.integrals(columns), [1, 2], axis=1)
    data = np.hstack([sums / areas, areas])

    gradients = [smooth.gradient().at_nodes()]
    errors = [_RAW_FACTOR * (squares.real**0.5 / areas.real)[:, 0]]
    ring, chosen = first_ring(nodes), np.ones(len(data), dtype=bool)
    patches = two = ring.matMult(ring)
    # One-sided patches are far noisier, and few enough to go on widening after the second.
    near_sides = linalg.times(two, nodes.is_one_sided[: len(data)]).real > 0
    for rings in _RINGS:
        for _ in range(rings // 4):
            patches = patches.matMult(two)
        gradients.append(np.zeros_like(gradients[0]))
        errors.append(np.full(len(data), np.inf))
        for batch in batches(nodes, patches, data, chosen):
            found = _gradients(batch, data[batch.centres, 2:-1])
            gradients[-1][batch.centres], errors[-1][batch.centres] = found
        if rings > _RINGS[0]:
            chosen = chosen & near_sides & (errors[-1] / _HOPELESS < np.min(errors[:-1], axis=0))
            patches = rows_of(patches, chosen)

    positive = np.array(errors) + np.finfo(float).tiny
    shares = (positive.min(axis=0) / positive) ** _SHARPNESS
    return np.einsum("kn,knc->nc", shares / shares.sum(axis=0), gradients)


def _gradients(
    batch: Batch, at_centres: NDArray[np.inexact]
) -> tuple[NDArray[np.inexact], NDArray[np.float64]]:
    """The gradients of cubics fitted to the means, and their errors: residual over width."""
    means, areas = batch.data[:-1].swapaxes(0, 1) - at_centres[..., None], batch.data[-1].real
    # The normal distribution with the patch's own second moments.
    weights = areas * batch.present * np.exp(-(batch.points**2).sum(axis=0) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    systems = fit.normal_equations(fit.powers(3, batch.points), weights, means)
    # Two more right-hand sides give the inverse matrix's entries for the slopes: their gain.
    size = systems.shape[2]
    units = np.broadcast_to(np.eye(size)[1:3], (len(systems), 2, size))
    found = fit.solve(np.hstack([systems, units]), fit.penalties([0, 0, fit.TINY, _DAMPING]))
    cubics, slopes, gains = found[:, :-2], found[:, :-2, 1:3], found[:, -2, 1] + found[:, -1, 2]

    # The least value of the penalised sum of squares, over the share of data left to judge it by.
    squares = np.einsum("pcm,pcm->p", means.conj(), means * weights[:, None])
    squares -= np.einsum("pck,pck->p", systems[:, size:].conj(), cubics)
    spare = 1 - size / batch.present.sum(axis=1)
    is_sound = (spare > 0) & (gains.real < _MOST_GAIN)
    residuals = np.sqrt(abs(squares) / np.where(is_sound, spare, 1))
    is_sound &= residuals < _MOST_RESIDUAL * (norm(slopes, axis=(1, 2)) + norm(at_centres, axis=1))
    errors = residuals * np.sqrt(batch.maps[:, 0, 0] * batch.maps[:, 1, 1])
    return (slopes @ batch.maps).reshape(len(errors), -1), np.where(is_sound, errors, np.inf)
