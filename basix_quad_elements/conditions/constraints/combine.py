"""Turn what conditions prescribe on facets into what is fixed among a space's DoFs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_quad_elements.conditions.constraints.boundary_data import BoundaryData, FacetData, latest
from basix_quad_elements.conditions.constraints.periodic_topology import PeriodicTopology
from basix_quad_elements.conditions.constraints.vertex_frames import PARALLEL, VertexFrames
from basix_quad_elements.fem.dofs import entity_dofs, require_family
from basix_quad_elements.fem.interpolation.functionals import as_jets, edge_rule
from basix_quad_elements.mesh.edge_curves import chord_lengths, tangent_errors
from basix_quad_elements.parallel import add_at
from basix_quad_elements.rows import chosen_rows, joined
from basix_quad_elements.shapes.cells import cross, turn_right
from basix_quad_elements.shapes.families import Family
from basix_quad_elements.shapes.functionals import Quantity, on_edges, slots

#: At an eased corner, moments that follow its slope as they do a curve's leave the plate too soft,
#: and fixed ones too stiff, both by the same power of h. So they follow less the more it turns, and
#: not at all past these angles, which cancel that error on rhombi. Degrees 2 and 3 have none.
_FULL_TURN = {4: np.radians(44.5), 5: np.radians(76)}


class SlaveDofs(NamedTuple):
    """DoFs that follow master DoFs: x[dofs] = offsets + Σ weights × x[masters], row by row."""

    dofs: NDArray[np.int32]
    masters: NDArray[np.integer]
    weights: NDArray[np.float64]
    offsets: NDArray[np.inexact]


NO_SLAVES = SlaveDofs(
    np.zeros(0, np.int32), np.zeros((0, 4), np.int32), np.zeros((0, 4)), np.zeros(0)
)


class Constrained(NamedTuple):
    """What is fixed in a space, by this rank's positions in `u.x.array`.

    Attributes:
        dofs: DoFs that are fixed whole.
        values: Their values.
        pairs: The x and y DoFs of vertices where only a slanted combination is fixed.
        directions: The unit vector of each combination.
        amounts: The value of each combination.
        slaves: Moments on the edges of a polygon, which follow the vectors at their ends.
    """

    dofs: NDArray[np.int32]
    values: NDArray[np.inexact]
    pairs: NDArray[np.int32]
    directions: NDArray[np.float64]
    amounts: NDArray[np.inexact]
    slaves: SlaveDofs


class Combiner:
    """Combines conditions on one space, without communicating."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._family = require_family(V, "a condition")
        V.mesh.topology.create_entities(1)
        self._maps = [V.mesh.topology.index_map(dim) for dim in range(2)]
        self._edge_dofs = entity_dofs(V, 1) if self._family.dofs[1] else np.zeros((0, 0), np.int32)
        at_vertices, dofs = entity_dofs(V, 0), self._family.dofs[0]
        self._values = at_vertices[:, slots(dofs, Quantity.VALUE)]
        self._pairs = at_vertices[:, slots(dofs, Quantity.X) + slots(dofs, Quantity.Y)]

    def __call__(self, prescribed: list[BoundaryData]) -> Constrained:
        """What some conditions fix. For the same component of a facet, the last one counts."""
        first, second = latest(prescribed)
        frames = PeriodicTopology(prescribed).vertex_frames(first, second)
        fixed, slaves = list(self._at_vertices(first, prescribed, frames)), [NO_SLAVES]
        for given, quantity in zip((first, second), self._family.edge_quantities, strict=True):
            if given and given.moments.size:
                moments = self._moments(given, quantity, frames)
                follows = moments.weights.any(axis=1)
                slaves.append(chosen_rows(moments, follows))
                fixed.append((moments.dofs[~follows], moments.offsets[~follows]))

        dofs, values = joined(fixed)
        dofs, last = np.unique(dofs[::-1], return_index=True)
        vertices, whole, directions, vectors, *_ = frames
        local = self._local(0, vertices)
        slanted = ~whole & ~_on_axis(directions).any(axis=1) & (local >= 0)
        return Constrained(
            dofs,
            values[::-1][last],
            self._pairs[local[slanted]],
            directions[slanted],
            (directions * vectors).sum(axis=1)[slanted],
            joined(slaves),
        )

    def _local(self, dim: int, entities: NDArray[np.int64]) -> NDArray[np.int32]:
        flat = np.ascontiguousarray(entities).ravel()
        return self._maps[dim].global_to_local(flat).reshape(entities.shape)

    def _at_vertices(
        self, first: FacetData | None, prescribed: list[BoundaryData], frames: VertexFrames
    ) -> Iterator[tuple[NDArray[np.int32], NDArray[np.inexact]]]:
        """This rank's whole vertex DoFs, and their values.

        A deflection is the mean of the facets'. Point supports come later, and so count instead.
        """
        found = []
        if first and first.values.size:
            vertices, _, where, counts = np.unique_all(first.vertices)
            totals = add_at(len(vertices), where, first.values)
            found.append((self._values, vertices, totals / counts))
        found += [(self._values, p.vertices, p.values) for d in prescribed if (p := d.points)]
        for k, rows in enumerate((frames.whole[:, None] | _on_axis(frames.directions)).T):
            found.append((self._pairs[:, k], frames.vertices[rows], frames.vectors[rows, k]))
        for table, vertices, values in found:
            local, values = self._local(0, vertices[vertices >= 0]), values[vertices >= 0]
            yield table[local[local >= 0]].ravel(), values[local >= 0]

    def _moments(self, given: FacetData, quantity: Quantity, found: VertexFrames) -> SlaveDofs:
        """The DoFs of this rank's facets."""
        edges = self._local(1, given.edges)
        given = chosen_rows(given, edges >= 0)
        dofs = self._edge_dofs[edges[edges >= 0]][:, slots(self._family.dofs[1], quantity)]
        factors = master_weights(self._family, given, quantity, found)
        weights = factors[..., None] * given.directions[:, None]
        masters = self._pairs[self._local(0, given.vertices)].reshape(-1, 4)
        offsets = given.moments - (factors * given.along[:, None]).sum(axis=2)
        return SlaveDofs(
            dofs.ravel(), masters.repeat(dofs.shape[1], 0), weights.reshape(-1, 4), offsets.ravel()
        )


def master_weights(
    family: Family, given: FacetData, quantity: Quantity, found: VertexFrames
) -> NDArray[np.float64]:
    """How far each moment follows the vector at each end of its facet, (facets, moments, ends).

    Where a polygon stands for a curve, a vertex's vector is free to miss the data of the two
    facets there. Fixing a facet's moments to the data regardless would bring back Babuška's
    paradox, so they follow the miss as the trace of the paper's element does. Curved edges
    have no such paradox, and their moments follow only at a kink that is the boundary's own.
    """
    ends = np.searchsorted(found.vertices, given.vertices)
    allowed = PARALLEL + tangent_errors(given.nodes)[:, None]
    askew = abs(cross(found.directions[ends], given.directions)) > allowed
    slack = np.maximum(1 - found.turns[ends] / _FULL_TURN.get(family.order, np.inf), 0)
    loose = askew * ~found.whole[ends] * slack
    if not loose.any():
        return np.zeros((*given.moments.shape, 2))
    # The profiles are those along the chord.
    rule, lengths = edge_rule(family), chord_lengths(given.nodes)
    chords = (given.nodes[:, -1] - given.nodes[:, 0])[:, None]
    axes = (turn_right(chords) if quantity == Quantity.NORMAL else chords) / lengths[:, None, None]
    axes = axes * np.sign(np.vecdot(axes, given.directions))[..., None]
    t = np.array([rule.points, 1 - rule.points])
    # The first component is a Hermite cubic, or its slope; the second is linear.
    profile = (1 - t) * (1 - 3 * t) if quantity == family.edge_quantities[0] else 1 - t
    jets = as_jets(profile[..., None] * axes[:, :, None])
    jets[..., 0] = lengths[:, None, None] * t * (1 - t) ** 2 * [[1], [-1]]
    dofs = [dof for dof in family.dofs[1] if dof.quantity == quantity]
    factors = on_edges(dofs, rule, jets, chords).real.swapaxes(1, 2)
    return np.where(abs(factors) > PARALLEL * lengths[:, None, None], factors, 0) * loose[:, None]


def _on_axis(directions: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each direction is that of x, and whether that of y, to round-off."""
    return abs(directions[:, ::-1]) < 1e-3 * PARALLEL
