"""Find rigid motions that neither the conditions nor the form resist."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements import linalg
from basix_quad_elements.fem.dofs import entity_dofs
from basix_quad_elements.mesh.components import bodies
from basix_quad_elements.mesh.parts import diagonals, edge_vertices, vertex_coordinates
from basix_quad_elements.parallel import add_at
from basix_quad_elements.shapes.cells import turn_right
from basix_quad_elements.shapes.families import ZIENKIEWICZ
from basix_quad_elements.solvers.constraints import Constraints
from basix_quad_elements.solvers.system import Field, System

_ROUND_OFF = 500 * np.finfo(PETSc.RealType).eps


def require_supported(system: System, constraints: Constraints, A: PETSc.Mat) -> None:
    """Raise if a turned matrix leaves some piece of the mesh free to move."""
    if (field := loose_field(system, constraints, A)) is None:
        return
    if field.family is ZIENKIEWICZ:
        raise ValueError(
            "the plate is unsupported: it, or a separate piece of it, can move or tilt freely; "
            "clamp an edge, or support it at three points that are not on one line"
        )
    raise ValueError(
        "the velocity is not determined: the flow can translate or rotate freely; "
        "add a wall with bqe.velocity, or a drag term"
    )


def loose_field(system: System, constraints: Constraints, A: PETSc.Mat) -> Field | None:
    """A field in which some piece of the mesh is free to move, if there is one."""
    comm = system.comm
    for field in (field for field in system.fields if field.family):
        count, rows, body, motions, units = _rigid_motions(field)
        modes = np.zeros((system.size, 3))
        modes[rows] = motions
        modes = constraints.turn(modes)
        held = constraints.fixed[rows]
        seen = modes[rows[held]] * units[held, None]
        strengths, axes = np.linalg.eigh(
            comm.allreduce(add_at(count, body[held], seen[:, :, None] * seen[:, None]))
        )
        allowed = strengths <= 10 * _ROUND_OFF * strengths[:, -1:]
        for piece in np.flatnonzero(allowed.any(axis=1)):
            candidates = np.zeros((system.size, allowed[piece].sum()))
            mine = rows[(body == piece) & ~held]
            candidates[mine] = modes[mine] @ axes[piece][:, allowed[piece]]
            if _has_null_vector(A, candidates, ~constraints.fixed):
                return field
    return None


def _has_null_vector(A: PETSc.Mat, vectors: NDArray[np.float64], free: NDArray[np.bool_]) -> bool:
    """Whether a matrix, scaled by its diagonal, takes a combination of vectors to round-off."""
    scale = np.sqrt(abs(A.getDiagonal().array))
    rows = free & (scale > 0)
    images = np.column_stack([linalg.times(A, vector) for vector in vectors.T])

    def triangle(tall: NDArray[np.inexact]) -> NDArray[np.inexact]:
        # Gram matrices would square the ratio that is being measured.
        padded = np.vstack([tall, np.zeros((3, tall.shape[1]))])
        return np.linalg.qr(np.vstack(A.comm.tompi4py().allgather(np.linalg.qr(padded, "r"))), "r")

    before = triangle(vectors[rows] * scale[rows, None])
    if not before.diagonal().all():
        return False
    # A multiplier's rows have no diagonal. Compare them with what an irregular motion gives there.
    comm, multipliers = A.comm.tompi4py(), free & (scale == 0)
    irregular = linalg.times(A, abs(vectors).sum(axis=1) * linalg.probe(comm, len(vectors)))
    weight = (
        np.sqrt(_ROUND_OFF)
        * np.linalg.norm(before)
        / (linalg.largest(comm, irregular[multipliers]) or 1)
    )
    after = triangle(np.vstack([images[rows] / scale[rows, None], weight * images[multipliers]]))
    return bool(np.linalg.svd(after @ np.linalg.inv(before), compute_uv=False)[-1] < _ROUND_OFF)


def _rigid_motions(
    field: Field,
) -> tuple[int, NDArray[np.integer], NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
    """The three rigid motions of each piece of a field's mesh.

    Returns:
        The number of pieces; then for each owned DoF its unknown, its piece, its value in each
        motion, and the factor that makes those values of order one.
    """
    V, mesh = field.space, field.space.mesh
    count, body = bodies(mesh)
    x, owned = vertex_coordinates(mesh), mesh.topology.index_map(0).size_local

    def mean(values: NDArray[np.float64]) -> NDArray[np.float64]:
        columns = [
            np.bincount(body[:owned], column[:owned], count)
            for column in (np.ones(len(x)), *values.T)
        ]
        totals = mesh.comm.allreduce(np.column_stack(columns))
        return (totals[:, 1:] / totals[:, :1])[body]

    x = x - mean(x)
    radius = np.sqrt(mean((x**2).sum(axis=1, keepdims=True)))
    x /= radius
    if field.family is ZIENKIEWICZ:
        motions = np.eye(3) / radius[..., None]
        motions[:, 0, 0], motions[:, 0, 1:] = 1, x
        groups = [(entity_dofs(V, 0), body, motions, radius ** [0, 1, 1])]
    else:
        motions = np.concatenate(
            [np.broadcast_to(np.eye(2), (len(x), 2, 2)), turn_right(x)[..., None]], axis=2
        )
        ends, fluxes = (
            np.delete(table, diagonals(mesh), 0)
            for table in (edge_vertices(mesh), entity_dofs(V, 1))
        )
        normals = turn_right(x[ends[:, 1]] - x[ends[:, 0]]) * radius[ends[:, 0]]
        through = normals[:, None] @ motions[ends].mean(axis=1)
        groups = [
            (entity_dofs(V, 0), body, motions, np.ones((len(x), 2))),
            (fluxes, body[ends[:, 0]], through, 1 / np.linalg.norm(normals, axis=1)),
        ]
    flat = [
        (d.ravel(), np.repeat(b, d.shape[1]), m.reshape(-1, 3), u.ravel()) for d, b, m, u in groups
    ]
    dofs, *columns = map(np.concatenate, zip(*flat, strict=True))
    mine = field.owned(dofs)
    pieces, values, units = (column[mine] for column in columns)
    return count, field.start + dofs[mine], pieces, values, units
