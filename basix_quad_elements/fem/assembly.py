"""DOLFINx's assembly, for forms on ordinary and mixed meshes alike."""

from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements.fem.dofs import global_dofs, num_owned
from basix_quad_elements.fem.mixed import MixedForm
from basix_quad_elements.linalg import petsc_comm
from basix_quad_elements.mesh.parts import MixedDomain

type Compiled = fem.Form | MixedForm | None


def compile_form(form: Any, **options: Any) -> Compiled:
    """Compile a form with `fem.form`'s options. None stands for zero."""
    if (
        form is None
        or isinstance(form, ufl.ZeroBaseForm)
        or (isinstance(form, ufl.Form) and form.empty())
    ):
        return None
    if isinstance(form.ufl_domains()[0], MixedDomain):
        return MixedForm(form, **options)
    return fem.form(form, **options)


def _pieces(form: Compiled) -> list[fem.Form]:
    if form is None:
        return []
    return form.forms if isinstance(form, MixedForm) else [form]


def assemble_vector(form: Compiled, V: fem.FunctionSpace, dtype: Any) -> NDArray[np.inexact]:
    """The owned entries of a linear form's vector."""
    vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype)
    for piece in _pieces(form):
        fem.assemble_vector(vector.array, piece)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: num_owned(V)].copy()


def create_matrix(
    form: Compiled, test: fem.FunctionSpace, trial: fem.FunctionSpace, diagonal: bool
) -> PETSc.Mat:
    """An empty matrix for a bilinear form, if asked with room on all of its diagonal."""
    maps = [V.dofmap.index_map for V in (test, trial)]
    pattern = cpp.la.SparsityPattern(
        test.mesh.comm, maps, [V.dofmap.index_map_bs for V in (test, trial)]
    )
    for piece in _pieces(form):
        fem.build_sparsity_pattern(pattern, piece)
    diagonal = diagonal and not _covers_every_cell(form)
    if diagonal:
        pattern.insert_diagonal(np.arange(maps[0].size_local, dtype=np.int32))
    pattern.finalize()
    A = cpp.la.petsc.create_matrix(petsc_comm(test.mesh.comm), pattern)
    if diagonal:
        # PETSc drops the entries that are never set.
        rows = global_dofs(test)[: num_owned(test), None].astype(PETSc.IntType)
        A.setValuesRCV(rows, rows, np.zeros(rows.shape, PETSc.ScalarType), addv=True)
    return A


def _covers_every_cell(form: Compiled) -> bool:
    if not isinstance(form, fem.Form):
        return False
    ufcx = form.ufcx_form
    return -1 in (ufcx.form_integral_ids[i] for i in range(ufcx.form_integral_offsets[1]))


def add_to_matrix(A: PETSc.Mat, form: Compiled) -> None:
    """Add a bilinear form to a matrix, and finish the matrix."""
    for piece in _pieces(form):
        dolfinx.fem.petsc.assemble_matrix(A, piece)
    A.assemble()
