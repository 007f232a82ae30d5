"""Functions in a checkpoint: a description of the element, and a row of DoFs for each cell.

A row is in the cell's own terms, with each edge running as the cell's vertices have it. So it means
the same under any numbering and partition, as long as each cell keeps the order of its vertices.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_quad_elements.elements import family_of
from basix_quad_elements.fem.dofs import cell_dofs, dof_signs, fill_unused_dofs
from basix_quad_elements.io.checkpoints.archive import Archive
from basix_quad_elements.io.checkpoints.elements import (
    build,
    check_descriptions,
    describe,
    lives_on_halves,
    row_width,
    scalar_of,
)
from basix_quad_elements.io.checkpoints.header import listed, require_distinct, typed
from basix_quad_elements.io.checkpoints.meshes import stored_cells
from basix_quad_elements.io.checkpoints.numbering import Numbering, rows_of_cells
from basix_quad_elements.io.fields import named_fields
from basix_quad_elements.mesh.exchange import fetch
from basix_quad_elements.mesh.parts import Part, parts
from basix_quad_elements.parallel import from_owners


def store_functions(archive: Archive, numbering: Numbering, named: dict[str, fem.Function]) -> None:
    """Add functions to an archive. Collective."""
    archive.header["fields"] = []
    for i, (name, u) in enumerate(named.items()):
        is_complex = np.iscomplexobj(u.x.array)
        entry = {"name": name, "element": describe(u.ufl_element()), "complex": is_complex}
        archive.header["fields"].append(entry)
        # Ghost values may be out of date, and the caller's function is not ours to change.
        values = from_owners(u.x.index_map, u.x.array.reshape(-1, u.x.block_size)).ravel()
        for part, order in numbering.cell_orders:
            dofs, signs = _row_dofs(u.function_space, part)
            rows = order.collect(_signed(values[dofs], signs)[: part.num_owned])
            archive.arrays[f"fields/{i}/{part.cell.name}"] = (
                np.stack([rows.real, rows.imag], axis=-1) if is_complex else rows
            )


def check_stored_functions(archive: Archive) -> None:
    """Raise unless the functions of a whole archive fit their elements and its mesh."""
    cells, real = stored_cells(archive), archive.arrays["points"].dtype
    entries = listed(archive.header, "fields", dict)
    names = [typed(entry, "name", str) for entry in entries]
    require_distinct(names, "fields are named")
    named_fields(dict.fromkeys(names))
    check_descriptions(typed(entry, "element", dict) for entry in entries)
    for name, rows in cells.items():
        halved, widths = len(cells) > 1 and name == "quadrilateral", {}
        for i, entry in enumerate(entries):
            if (key := repr(entry["element"])) not in widths:
                widths[key] = row_width(entry["element"], name, real, halved)
            pair = [2] if typed(entry, "complex", bool) else []
            archive.checked(f"fields/{i}/{name}", real.type, len(rows), widths[key], *pair)


def restore_functions(archive: Archive, mesh: Mesh) -> dict[str, fem.Function]:
    """The functions of an archive on its mesh. Those of one element share a space. Collective."""
    real, blocks = mesh.geometry.x.dtype, list(zip(parts(mesh), rows_of_cells(mesh), strict=True))
    functions, spaces = {}, {}
    for i, entry in enumerate(archive.header["fields"]):
        key = repr(entry["element"])
        if key not in spaces:
            element = build(entry["element"], mesh.ufl_cell().cellname, real)
            spaces[key] = fem.functionspace(mesh, element)
        dtype = np.result_type(real, np.complex64) if entry["complex"] else real
        u = functions[entry["name"]] = fem.Function(spaces[key], name=entry["name"], dtype=dtype)
        for part, numbers in blocks:
            rows = fetch(mesh.comm, archive.arrays[f"fields/{i}/{part.cell.name}"], numbers)
            dofs, signs = _row_dofs(u.function_space, part)
            u.x.array[dofs] = _signed(rows.view(dtype).reshape(dofs.shape), signs)
        fill_unused_dofs(u)
        u.x.scatter_forward()
    return functions


def _row_dofs(V: fem.FunctionSpace, part: Part) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
    """Where the entries of each cell's row stand in `u.x.array`, and their signs there."""
    element = V.ufl_element()
    if element.is_mixed:
        blocks = [_row_dofs(V.sub(i), part) for i in range(element.num_sub_elements)]
        return np.hstack([dofs for dofs, _ in blocks]), np.hstack([signs for _, signs in blocks])
    if family := family_of(scalar_of(element)):
        signs = dof_signs(family, part, np.arange(len(part.cells))).astype(np.int8)
        return cell_dofs(V, part), np.repeat(signs, element.block_size, axis=1)
    if lives_on_halves(element):
        size = V.dofmap.bs
        dofs = V.dofmap.list[part.pieces][..., None] * size + np.arange(size, dtype=np.int32)
        dofs = dofs.reshape(len(dofs), part.pieces.shape[1] * element.dim)
    else:
        dofs = cell_dofs(V, part)
    return dofs, np.ones(dofs.shape, dtype=np.int8)


def _signed(values: NDArray[np.inexact], signs: NDArray[np.int8]) -> NDArray[np.inexact]:
    """A product would turn a complex infinity into NaN."""
    return np.where(signs < 0, -values, values)
