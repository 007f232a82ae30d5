"""The unknowns of a problem, which may have several blocks, and its assembled forms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_quad_elements.elements import family_of, is_physical
from basix_quad_elements.fem import assembly
from basix_quad_elements.fem.dofs import leaves, num_owned
from basix_quad_elements.fem.mixed import fill_second_halves
from basix_quad_elements.linalg import petsc_comm
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.shapes.families import Family


class Field(NamedTuple):
    """One field of a problem.

    Attributes:
        space: Its space, which may be a sub-space.
        start: Where the owned entries of its block's array begin among this rank's unknowns.
    """

    space: fem.FunctionSpace
    start: int

    @property
    def family(self) -> Family | None:
        """Which of our elements it has, if any."""
        return family_of(self.space.ufl_element())

    def owned(self, dofs: NDArray[np.integer]) -> NDArray[np.bool_]:
        """Which of some DoFs this rank owns."""
        return dofs < num_owned(self.space)


class System:
    """Numbers the unknowns as DOLFINx's block matrices do: rank by rank, then block by block."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace], **compiler_options: Any) -> None:
        self.spaces, self.comm = list(spaces), petsc_comm(spaces[0].mesh.comm)
        self.starts = np.cumsum([0] + [num_owned(V) for V in spaces]).tolist()
        self.size = self.starts[-1]
        self.fields = [
            Field(leaf, start)
            for V, start in zip(spaces, self.starts, strict=False)
            for leaf in leaves(V)
        ]
        self._options = compiler_options

    def compile(self, forms: Any) -> Any:
        """Compile a form, or nested lists of them."""
        if isinstance(forms, Sequence):
            return [self.compile(form) for form in forms]
        return assembly.compile_form(forms, dtype=PETSc.ScalarType, **self._options)

    def check_meshes(self) -> None:
        """Check cells again, since vertices may have moved."""
        for V in self.spaces:
            if is_physical(V.ufl_element()):
                check_mesh(V.mesh.ufl_domain())

    def matrix(self, forms: Any) -> PETSc.Mat:
        """Assemble a compiled bilinear form, or a table of them, into one matrix."""
        blocks: list[list[Any]] = [[None] * len(self.spaces) for _ in self.spaces]
        for i, row in enumerate(forms if isinstance(forms, list) else [[forms]]):
            for j, form in enumerate(row):
                if form is not None or i == j:
                    blocks[i][j] = assembly.create_matrix(
                        form, self.spaces[i], self.spaces[j], i == j
                    )
                    assembly.add_to_matrix(blocks[i][j], form)
        if len(blocks) == 1:
            return blocks[0][0]
        return PETSc.Mat().createNest(blocks, comm=self.comm).convert("aij")

    def vector(self, forms: Any) -> NDArray[np.inexact]:
        """Assemble a compiled linear form, or a list of them."""
        pairs = zip(as_list(forms), self.spaces, strict=True)
        return np.concatenate(
            [assembly.assemble_vector(form, V, PETSc.ScalarType) for form, V in pairs]
        )

    def read(self, u: Any) -> NDArray[np.inexact]:
        """The unknowns held by a function, or a list of them."""
        return np.concatenate([f.x.array[: num_owned(f.function_space)] for f in as_list(u)])

    def write(self, x: NDArray[np.inexact], u: Any) -> None:
        """Store the unknowns in a function, or a list of them."""
        for function, values in zip(as_list(u), np.split(x, self.starts[1:-1]), strict=True):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
            fill_second_halves(function)

    def field_sets(self) -> list[tuple[str, PETSc.IS]]:
        """Each field's unknowns, for PETSc's field-split preconditioners."""
        first = self.comm.exscan(self.size) or 0
        rows = [(first + unknowns(field)).astype(PETSc.IntType) for field in self.fields]
        return [(str(i), PETSc.IS().createGeneral(r, self.comm)) for i, r in enumerate(rows)]


def unknowns(field: Field) -> NDArray[np.int64]:
    """A field's places among this rank's unknowns."""
    dofmap = field.space.dofmap
    used = np.zeros(
        (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs, bool
    )
    used.reshape(-1, dofmap.bs)[dofmap.list] = True
    return field.start + np.flatnonzero(used[: num_owned(field.space)])


def as_list(thing: Any) -> list[Any]:
    """A block problem's list as it is, or a single thing in a list."""
    return list(thing) if isinstance(thing, Sequence) else [thing]


def as_blocks(form: Any) -> Any:
    """Split a form on a `ufl.MixedFunctionSpace` into its blocks."""
    if isinstance(form, ufl.Form) and any(a.part() is not None for a in form.arguments()):
        return ufl.extract_blocks(form)
    return form


def spaces_of(a: Any) -> list[fem.FunctionSpace]:
    """The space of each block of a bilinear form, which must be square."""
    table = a if isinstance(a, Sequence) else [[a]]
    spaces: dict[int, fem.FunctionSpace] = {}
    for i, row in enumerate(table):
        for j, form in enumerate(row):
            arguments = () if form is None else form.arguments()
            if len(arguments) != 2 and (arguments or not isinstance(a, Sequence)):
                raise ValueError("expected a bilinear form, with a test and a trial function")
            for block, argument in zip((i, j), arguments, strict=False):
                if (
                    spaces.setdefault(block, argument.ufl_function_space())
                    != argument.ufl_function_space()
                ):
                    raise ValueError("the test and trial functions must come from the same space")
    if sorted(spaces) != list(range(len(table))):
        raise ValueError("every row of a block form needs at least one non-zero block")
    return [spaces[i] for i in range(len(table))]
