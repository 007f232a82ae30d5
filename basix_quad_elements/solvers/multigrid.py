"""Set up PETSc's PCMG for the scalar element, on the meshes that `bqe.refine` made."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from basix_quad_elements import linalg
from basix_quad_elements.fem.complex import scalar_space
from basix_quad_elements.fem.dofs import entity_dofs, global_dofs, num_owned
from basix_quad_elements.mesh.parts import edge_vertices, parts, vertex_coordinates
from basix_quad_elements.mesh.refinement import parents
from basix_quad_elements.parallel import local_size
from basix_quad_elements.shapes.cells import QUADRILATERAL


def multigrid_options(mesh: Any) -> dict[str, Any]:
    """PETSc options for W-cycles, which unlike V-cycles stay flat on well-shaped triangles."""
    # Gauss-Seidel within each rank is sure to converge undamped only on one or two.
    smoother = "richardson" if mesh.comm.size <= 2 else "chebyshev"
    steps = 1 if smoother == "richardson" and parts(mesh)[-1].cell is QUADRILATERAL else 2
    return {
        "ksp_rtol": 1e-8,
        "ksp_max_it": 500,
        "pc_mg_galerkin": "both",
        "pc_mg_cycle_type": "w",
        "mg_levels_ksp_type": smoother,
        "mg_levels_ksp_max_it": steps,
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "lu",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
    }


def require_hierarchy(mesh: Any) -> None:
    """Raise unless a mesh was refined from a coarser one."""
    if mesh not in parents:
        raise ValueError(
            'method="multigrid" needs a hierarchy of meshes; start from a coarse mesh and solve on '
            "bqe.refine(mesh, levels)"
        )


def use_multigrid(ksp: PETSc.KSP, W: fem.FunctionSpace, basis: PETSc.Mat, symmetric: bool) -> None:
    """Precondition a solver with Galerkin multigrid.

    Args:
        ksp: The solver.
        W: The scalar element's space on the finest mesh.
        basis: Maps the solver's unknowns to the DoFs of `W`. Its columns are orthogonal. A coarse
            vertex inherits the columns of the fine vertex that it is, and so its conditions.
        symmetric: Whether conjugate gradients apply.
    """
    prolongations = []
    while W.mesh in parents:
        coarse = scalar_space(parents[W.mesh].mesh)
        prolongation, injection = _transfer(coarse, W)
        inherited = injection.transposeMatMult(basis)
        used = _squared_column_norms(inherited) > 0
        if not W.mesh.comm.allreduce(int(used.sum())):
            break
        coarse_basis = linalg.submatrix(inherited, np.ones(num_owned(coarse), dtype=bool), used)

        inverse, (scale, _) = basis.transpose(PETSc.Mat()), basis.createVecs()
        scale.array[:] = _squared_column_norms(basis)
        scale.reciprocal()
        inverse.diagonalScale(scale)
        prolongations.append(inverse.matMult(prolongation.matMult(coarse_basis)))
        W, basis = coarse, coarse_basis

    ksp.setType("cg" if symmetric else "gmres")
    pc = ksp.getPC()
    # Passing through another type clears the levels of an earlier solve.
    pc.setType("none")
    pc.setType("mg")
    pc.setMGLevels(len(prolongations) + 1)
    for level, prolongation in enumerate(reversed(prolongations), start=1):
        pc.setMGInterpolation(level, prolongation)


def _squared_column_norms(A: PETSc.Mat) -> NDArray[np.float64]:
    offsets, columns, values = A.getValuesCSR()
    rows = sparse.csr_array(
        (abs(values) ** 2, columns, offsets), (len(offsets) - 1, A.getSize()[1])
    )
    squares = linalg.from_csr(A.comm.tompi4py(), A.getLocalSize()[1], rows)
    return linalg.times(squares, np.ones(rows.shape[0]), transpose=True).real


def _transfer(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The prolongation, and its part that copies the coarse vertices.

    An edge's midpoint depends on the edge's ends alone, and a centre on its cell's midpoints, so
    coarse operators keep the fine one's stencil. Quadratics are reproduced.
    """
    mesh = coarse.mesh
    x, ends = vertex_coordinates(mesh), edge_vertices(mesh)
    to_edges = _midpoints(x, ends[:, None])
    # A quadrilateral's centre is halfway between the midpoints of either pair of opposite edges.
    # The rows of other cells are never used, and any two edges will do.
    opposite = np.tile(np.arange(2, dtype=np.int32), (local_size(mesh.topology.index_map(2)), 2, 1))
    for part in parts(mesh):
        if part.cell is QUADRILATERAL:
            opposite[part.cells] = part.edges()[:, [[0, 3], [1, 2]]]
    to_centres = _midpoints(x[ends].mean(axis=1), opposite) @ to_edges
    copy = sparse.eye_array(3 * len(x), format="csr")
    to_nodes = sparse.vstack([copy, to_edges.tocsr(), to_centres.tocsr()], format="csr")

    nodes = parents[fine.mesh].nodes
    rows = np.empty(num_owned(fine), dtype=np.intp)
    rows[entity_dofs(fine, 0)[: len(nodes)]] = 3 * nodes[:, None] + np.arange(3)
    columns = global_dofs(coarse)[entity_dofs(coarse, 0)].ravel().astype(PETSc.IntType)
    local, shape = to_nodes[rows], (len(rows), coarse.dofmap.index_map.size_global)
    renumbered = sparse.csr_array((local.data, columns[local.indices], local.indptr), shape)
    copied = np.flatnonzero(rows < len(columns))
    return (
        linalg.from_csr(mesh.comm, num_owned(coarse), renumbered),
        linalg.sparse_matrix(
            mesh.comm, (len(rows), num_owned(coarse)), [(copied, columns[rows[copied]], 1.0)]
        ),
    )


def _midpoints(x: NDArray[np.float64], segments: NDArray[np.integer]) -> sparse.bsr_array:
    """Map values and gradients at points to their mean at the middle of some segments.

    The value and the slope along a segment are its Hermite cubic's. The slope across is linear.

    Args:
        x: The points.
        segments: Indices of their ends, (rows, segments with the same middle, 2).
    """
    tangents = x[segments[..., 1]] - x[segments[..., 0]]
    duals = tangents / np.einsum("...k,...k", tangents, tangents)[..., None]
    blocks = np.empty((*segments.shape, 3, 3))
    side = np.array([-1.0, 1.0])[:, None]
    blocks[..., 0, 0] = 0.5
    blocks[..., 0, 1:] = -side * tangents[..., None, :] / 8
    blocks[..., 1:, 0] = 1.5 * side * duals[..., None, :]
    blocks[..., 1:, 1:] = (np.eye(2) / 2 - 0.75 * duals[..., None] * tangents[..., None, :])[
        ..., None, :, :
    ]
    per_row = 2 * segments.shape[1]
    data = (
        blocks.reshape(-1, 3, 3) / segments.shape[1],
        segments.ravel(),
        per_row * np.arange(len(segments) + 1, dtype=np.int32),
    )
    return sparse.bsr_array(data, (3 * len(segments), 3 * len(x)))
