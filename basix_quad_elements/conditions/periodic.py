"""Periodic conditions."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_quad_elements.conditions.constraints.boundary_data import (
    MPC,
    BoundaryData,
    PeriodicPairs,
    Terms,
    joined_mpcs,
)
from basix_quad_elements.conditions.dirichletbc import Condition
from basix_quad_elements.conditions.facet_data.facets import FacetSet
from basix_quad_elements.fem.dofs import entity_dofs, require_family
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.edge_curves import chord_lengths, points_at
from basix_quad_elements.mesh.parts import boundary_edges
from basix_quad_elements.mesh.replicated_tables import describe, owned_among
from basix_quad_elements.rows import joined
from basix_quad_elements.shapes.cells import turn_right
from basix_quad_elements.shapes.functionals import Quantity

#: Partners may miss each other by this fraction of the shift, as six digits in a mesh file do,
_OF_SHIFT = 2e-6
#: but never by more than this fraction of their facet, so that no neighbour is taken for one.
_OF_FACET = 1e-2


def periodic(V: fem.FunctionSpace, facets: ArrayLike, shift: ArrayLike) -> Condition:
    """Make a deflection or a velocity repeat: u(x + shift) = u(x) on some facets.

    It is a multi-point constraint, so it needs one of this package's problem classes. Collective.

    Args:
        V: A space or sub-space of the scalar or the vector element.
        facets: This rank's facet indices of one side.
        shift: The vector from that side to the other, whose vertices and curves must match.

    Returns:
        A `fem.DirichletBC`, for a problem's `bcs`.

    Raises:
        TypeError: If the space has another element, or `facets` are not integers.
        ValueError: If `shift` is zero or not in the plane, no rank has a facet, one is inside the
            mesh, or the two sides do not match.

    Example:
        An endless strip on two line supports deflects by 5 / 384.

        >>> from dolfinx.mesh import locate_entities_boundary
        >>> left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
        >>> sides = locate_entities_boundary(mesh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
        >>> u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        >>> a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        >>> L = ufl.inner(1.0, v) * ufl.dx
        >>> bcs = [bqe.periodic(W, left, (1, 0)), bqe.simply_supported(W, sides)]
        >>> print(f"{bqe.evaluate(bqe.LinearProblem(a, L, bcs).solve(), (0, 0.5)):.5f}")
        0.01302
    """
    family = require_family(V, "periodic")
    if not family.dofs[0]:
        raise TypeError("periodic needs the velocity's space; the pressure takes no condition")
    check_mesh(V.mesh.ufl_domain())
    side = FacetSet(V.mesh, facets)
    rim = FacetSet(V.mesh, boundary_edges(V.mesh))
    rows, opposed = _find_partners(V.mesh, side, rim, _as_shift(shift))
    partners, ends = rim.edges[rows], _reversed(rim.vertices[rows], opposed)
    at_ends = np.column_stack([side.vertices.ravel(), ends.ravel()])
    vertices, first = np.unique(at_ends, axis=0, return_index=True)
    edges, is_reversed = np.column_stack([side.edges, partners]), ends[:, :1] > ends[:, 1:]
    signs = np.where(is_reversed, [dof.parity for dof in family.dofs[1]], 1.0)
    is_value = [dof.quantity == Quantity.VALUE for dof in family.dofs[0]]

    def sample() -> BoundaryData:
        here, there = side.geometry()[0], _reversed(rim.geometry()[0][rows], opposed)
        pairs = PeriodicPairs(vertices, edges, (there - here)[:, [0, -1]].mean(axis=(0, 1)))
        if not (matching := _match(V.mesh, here, there, pairs.shift)).all():
            raise ValueError(
                "the mesh has moved, and the sides of bqe.periodic no longer match near "
                f"{describe(here[~matching][0, 0])}; move them alike"
            )
        lengths, corners = chord_lengths(here), here[:, [0, -1]].reshape(-1, 2)
        scales = np.where(is_value, 1.0, lengths[first // 2, None])
        groups = [_equalities(V, 0, vertices, corners[first], 1.0, scales)]
        if family.dofs[1]:
            groups.append(_equalities(V, 1, edges, _middles(here), signs, 1.0))
        return BoundaryData(periodic=pairs, mpc=joined_mpcs(groups))

    return Condition("periodic", V, sample, [])


def _as_shift(shift: ArrayLike) -> NDArray[np.float64]:
    vector = np.asarray(shift, dtype=np.float64)
    is_plane = vector.shape in [(2,), (3,)] and not vector[2:].any()
    if not (is_plane and np.isfinite(vector).all() and vector.any()):
        raise ValueError(f"shift must be a vector in the plane that is not zero, got {shift!r}")
    return vector[:2]


def _find_partners(
    mesh: Mesh, side: FacetSet, rim: FacetSet, shift: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Which of the rim's facets faces each of a side's, and whether it runs the other way."""
    (nodes, senses), (rim_nodes, rim_senses) = side.geometry(), rim.geometry()
    here, candidates = nodes[:, [0, -1]], rim_nodes[:, [0, -1]]
    if side.interior.any():
        raise ValueError(
            f"bqe.periodic needs facets on the boundary, and the one at "
            f"{describe(_middles(nodes)[side.interior][0])} is inside the mesh"
        )
    # Just outside a facet is just inside its partner. That tells the two lips of a slit apart.
    steps, rim_steps = _step_out(here, senses), _step_out(candidates, rim_senses)
    outside = here.mean(axis=1) + steps + shift
    nearest = KDTree(candidates.mean(axis=1) - rim_steps).query(outside)[1]
    opposed = (np.diff(here, axis=1) * np.diff(candidates[nearest], axis=1)).sum(axis=(1, 2)) < 0
    there = _reversed(candidates[nearest], opposed)

    facing = np.vecdot(steps, rim_steps[nearest]) < 0
    if not (matching := facing & _match(mesh, here, there, shift)).all():
        i = np.argmin(matching)
        wanted, found = (" to ".join(map(describe, x)) for x in (here[i] + shift, there[i]))
        raise ValueError(
            f"the sides of bqe.periodic do not match: {np.sum(~matching)} of {len(matching)} "
            f"facets have none facing them {describe(shift)} away. One is wanted from {wanted}, "
            f"and the nearest runs from {found}; give the facets of one side only, check the "
            "shift, and mesh both sides alike (in Gmsh, with Periodic Curve)"
        )
    others = _reversed(rim_nodes[nearest], opposed)
    if not (matching := _match(mesh, nodes, others, shift)).all():
        i = np.argmin(matching)
        raise ValueError(
            f"the sides of bqe.periodic are not curved alike: {np.sum(~matching)} of "
            f"{len(matching)} facets have a partner with matching ends but other nodes between "
            f"them. The one through {describe(_middles(nodes)[i])} is up to "
            f"{np.linalg.norm(others[i] - nodes[i] - shift, axis=1).max():.2g} from its partner; "
            "give both sides the same curve and nodes (in Gmsh, with Periodic Curve)"
        )
    return nearest, opposed


def _reversed[T: np.generic](table: NDArray[T], rows: NDArray[np.bool_]) -> NDArray[T]:
    """A table of facets, with some of them run backwards."""
    table = table.copy()
    table[rows] = table[rows, ::-1]
    return table


def _middles(nodes: NDArray[np.float64]) -> NDArray[np.float64]:
    return points_at(nodes, np.array([0.5]))[:, 0]


def _step_out(ends: NDArray[np.float64], senses: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(_OF_FACET * senses[:, None] * turn_right(ends[:, 1] - ends[:, 0]))


def _match(
    mesh: Mesh, here: NDArray[np.float64], there: NDArray[np.float64], shift: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Whether the nodes of facets, or just their ends, are a shift away from those of others."""
    round_off = 8 * np.finfo(mesh.geometry.x.dtype).eps * max(abs(here).max(), abs(there).max())
    allowed = np.minimum(
        _OF_SHIFT * np.linalg.norm(shift) + round_off,
        _OF_FACET * chord_lengths(here),
    )
    return np.linalg.norm(there - here - shift, axis=2).max(axis=1) <= allowed


def _equalities(
    V: fem.FunctionSpace,
    dim: int,
    pairs: NDArray[np.int64],
    where: NDArray[np.float64],
    signs: NDArray[np.float64] | float,
    lengths: NDArray[np.float64] | float,
) -> MPC:
    """Equate the DoFs of pairs of vertices or edges, up to signs: (pairs, DoFs of one)."""
    signs, lengths = np.broadcast_arrays(signs, lengths)
    rows, dofs, terms = np.arange(signs.size).reshape(signs.shape), entity_dofs(V, dim), []
    for entities, weights in zip(pairs.T, (-signs, np.ones_like(signs)), strict=True):
        mine, local = owned_among(V.mesh.topology.index_map(dim), entities)
        columns: list[ArrayLike] = [rows[mine], dofs[local], weights[mine], lengths[mine]]
        terms.append(Terms._make(np.ravel(column) for column in columns))
    return MPC(joined(terms), np.zeros(signs.size), where.repeat(signs.shape[1], axis=0))
