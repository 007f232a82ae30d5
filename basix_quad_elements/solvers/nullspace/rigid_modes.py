"""Find rigid motions that neither the conditions nor the form resist."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.fem.affine import affine_dofs
from basix_quad_elements.fem.change_detection import Watch
from basix_quad_elements.fem.dofs import entity_dofs
from basix_quad_elements.mesh.components import bodies
from basix_quad_elements.mesh.parts import cell_entities, vertex_coordinates
from basix_quad_elements.parallel import add_at, anywhere
from basix_quad_elements.solvers.algebra.affine_map import AffineMap
from basix_quad_elements.solvers.algebra.blocks import Field, System
from basix_quad_elements.solvers.algebra.iterative_refinement import VectorMap
from basix_quad_elements.solvers.algebra.scaling import Scales

_ROUND_OFF = 500 * linalg.EPSILON
#: The conditions do not stop a motion that moves them by less than this share of another.
_UNSTOPPED = 1e-6

_ADVICE = {
    "zienkiewicz": (
        "the plate is unsupported: it, or a separate piece of it, can move or tilt freely; clamp "
        "an edge, or support it at three points that are not on one line; if it is meant to float "
        "under balanced loads, pass its free motions as nullspace=[1, x, y]"
    ),
    "brinkman": (
        "the velocity is not determined: the flow can translate or rotate freely; add a wall with "
        "bqe.velocity, or a drag term, or pass the free motions as nullspace=[...]"
    ),
}


def rigid_motions(V: fem.FunctionSpace, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The DoFs of a plate's or a flow's three rigid motions, (entries of `u.x.array`, 3).

    Args:
        V: A space or sub-space of either element.
        x: Each vertex's position, from the point that the motions turn about.
    """
    index_map = V.dofmap.index_map
    motions = np.zeros(((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs, 3))
    dofs, vertices, amounts = affine_dofs(V)
    # The amounts are those of 1 and of the offset from each DoF's vertex.
    amounts[..., 1:] += amounts[..., :1] * x[vertices, None]
    if V.value_shape:
        motions[dofs, :2] = amounts[..., 0]
        motions[dofs, 2] = amounts[:, 0, 2] - amounts[:, 1, 1]
    else:
        motions[dofs] = amounts[:, 0]
    return motions


class RigidModes(NamedTuple):
    """A field's free motions, as columns of unknowns that are orthonormal under their weights."""

    field: Field
    vectors: NDArray[np.inexact]


class RigidBodyError(ValueError):
    """A matrix leaves some piece of the mesh free to move."""

    def __init__(self, modes: RigidModes) -> None:
        super().__init__(_ADVICE[str(modes.field.kind)])
        self.modes = modes.vectors


class Supports:
    """Checks that each piece of a mesh is constrained, by the conditions or else by the form."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._fields = [field for field in system.fields if field.kind in _ADVICE]
        self._vertices = Watch(field.space.mesh.ufl_domain() for field in self._fields)
        self._affine_map: AffineMap | None = None
        self._constrained = np.zeros(0, dtype=bool)

    def find(
        self,
        affine_map: AffineMap,
        constrained: NDArray[np.bool_],
        scales: Scales,
        A: PETSc.Mat,
        form: VectorMap | None = None,
    ) -> RigidModes | None:
        """The motions of some piece that is free to move, if there is one.

        A weak foundation can be lost in the matrix's round-off, so its form has the last word.
        """
        system = self._system
        moved = self._vertices.changed() or not np.array_equal(constrained, self._constrained)
        if affine_map is not self._affine_map or anywhere(system.comm, moved):
            self._pieces = [
                _Pieces(system, f, affine_map, constrained, scales) for f in self._fields
            ]
            self._affine_map, self._constrained = affine_map, constrained
            self._vertices.remember()
        for field, pieces in zip(self._fields, self._pieces, strict=True):
            for piece in pieces.unstopped:
                motions = pieces.motions(piece)
                modes = _null_vectors(
                    system, A, motions * ~constrained[:, None], constrained, scales
                )
                if modes.shape[1] and (not form or _does_no_work(system, form, motions, scales)):
                    return RigidModes(field, modes)
        return None


class _Pieces:
    """The separate pieces of a field's mesh, and the motions that the conditions leave them.

    Attributes:
        unstopped: The pieces that have some.
    """

    def __init__(
        self,
        system: System,
        field: Field,
        affine_map: AffineMap,
        constrained: NDArray[np.bool_],
        scales: Scales,
    ) -> None:
        V, rows = field.space, system.unknowns[field]
        count, of_vertices = bodies(V.mesh)
        if affine_map.is_identity and _all_clamped(system, field, constrained, count, of_vertices):
            self.unstopped: list[int] = []
            return
        dofs = np.zeros((system.size, 3))
        dofs[rows] = rigid_motions(V, _from_centres(V.mesh, count, of_vertices))[rows - field.start]
        motions = np.column_stack([affine_map.to_unknowns(column).real for column in dofs.T])

        rows = rows[~system.unused[rows]]
        body, weighted = _of_dofs(V, of_vertices)[rows - field.start], motions[rows]
        weighted *= scales.weights[rows, None]
        squares = np.column_stack([np.bincount(body, column**2, count) for column in weighted.T])
        self._norms = np.sqrt(system.comm.allreduce(squares))
        seen = weighted[constrained[rows]] / self._norms[body[constrained[rows]]]
        grams = add_at(count, body[constrained[rows]], seen[:, :, None] * seen[:, None])
        strengths, self._axes = np.linalg.eigh(system.comm.allreduce(grams))
        self._allowed = strengths <= _UNSTOPPED**2 * strengths[:, -1:]

        self.unstopped = np.flatnonzero(self._allowed.any(axis=1)).tolist()
        kept = slice(None if self.unstopped else 0)
        self._size, self._rows, self._body = system.size, rows[kept], body[kept]
        self._motions = motions[self._rows]

    def motions(self, piece: int) -> NDArray[np.float64]:
        """The unknowns of the motions that are left to one piece, as columns."""
        combinations = self._axes[piece][:, self._allowed[piece]] / self._norms[piece][:, None]
        motions, mine = np.zeros((self._size, combinations.shape[1])), self._body == piece
        motions[self._rows[mine]] = self._motions[mine] @ combinations
        return motions


def _all_clamped(
    system: System,
    field: Field,
    constrained: NDArray[np.bool_],
    count: int,
    body: NDArray[np.int64],
) -> bool:
    """Whether each piece has two vertices that are constrained entirely, which settles most problems."""
    mesh = field.space.mesh
    dofs = entity_dofs(field.space, 0)[: mesh.topology.index_map(0).size_local]
    clamped = np.flatnonzero(constrained[field.start + dofs].all(axis=1))
    return bool((system.comm.allreduce(np.bincount(body[clamped], minlength=count)) > 1).all())


def _from_centres(mesh: Mesh, count: int, body: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each vertex's position from the centre of its piece."""
    x, owned = vertex_coordinates(mesh), mesh.topology.index_map(0).size_local
    sums = [np.bincount(body[:owned], column[:owned], count) for column in (np.ones(len(x)), *x.T)]
    totals = mesh.comm.allreduce(np.column_stack(sums))
    return x - (totals[:, 1:] / totals[:, :1])[body]


def _of_dofs(V: fem.FunctionSpace, of_vertices: NDArray[np.int64]) -> NDArray[np.int64]:
    """Give each DoF the label of its cells' vertices."""
    labels = np.zeros(V.dofmap.list.max(initial=0) + 1, dtype=np.int64)
    labels[V.dofmap.list] = of_vertices[cell_entities(V.mesh, 0)[:, :1]]
    return labels


def _null_vectors(
    system: System,
    A: PETSc.Mat,
    vectors: NDArray[np.float64],
    constrained: NDArray[np.bool_],
    scales: Scales,
) -> NDArray[np.inexact]:
    """The combinations of vectors that a matrix takes to round-off, in the rows of every field."""
    comm = system.comm
    before = _triangle(comm, vectors * scales.weights[:, None])
    if not before.diagonal().all():
        return vectors[:, :0]
    units = vectors @ np.linalg.inv(before)
    # An irregular motion of the same size shows how large each field's terms are.
    irregular = linalg.times(A, abs(units).sum(axis=1) * linalg.probe(comm, len(units)))
    squares = (abs(irregular) / scales.weights * ~constrained) ** 2
    terms = np.sqrt(comm.allreduce(np.array([squares[r].sum() for r in system.unknowns.values()])))
    divisors = np.where(
        constrained, np.inf, scales.by_unknown(np.where(terms > 0, terms, 1)) * scales.weights
    )
    after = _triangle(comm, np.column_stack([linalg.times(A, u) / divisors for u in units.T]))
    # A matrix with no terms at all here is singular for another reason.
    _, sizes, combinations = np.linalg.svd(after)
    return units @ combinations[terms.any() & (sizes < _ROUND_OFF)].conj().T


def _does_no_work(
    system: System, form: VectorMap, vectors: NDArray[np.float64], scales: Scales
) -> bool:
    """Whether a form has no energy in some combination of vectors.

    Round-off in the derivatives enters the energy squared. They may be off by 10⁴ ε at degree 5.
    """
    units = vectors @ np.linalg.inv(_triangle(system.comm, vectors * scales.weights[:, None]))
    work = system.comm.allreduce(units.T @ np.column_stack([form(unit) for unit in units.T]))
    sizes = np.linalg.svd(work, compute_uv=False)
    return bool(sizes[-1] <= (1e4 * linalg.EPSILON) ** 2 + _ROUND_OFF * sizes[0])


def _triangle(comm: MPI.Intracomm, tall: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """The R of a QR factorisation. A Gram matrix would square the ratio that is being measured."""
    padded = np.vstack([tall, np.zeros((3, tall.shape[1]))])
    return np.linalg.qr(np.vstack(comm.allgather(np.linalg.qr(padded, "r"))), "r")
