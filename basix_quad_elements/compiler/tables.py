"""The C statements that fill a kernel's tables from its cell's vertices."""

from functools import cache
from importlib.resources import files
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from basix_quad_elements.compiler.jets import JetComponent
from basix_quad_elements.shapes.cells import Cell
from basix_quad_elements.shapes.families import FAMILIES

#: Points are padded to a multiple of the widest SIMD vector.
_PADDING = 8


@cache
def c_library(cell: Cell) -> str:
    """The C functions that kernels on a cell type call."""
    headers = ["c/lanes.h", f"generated/{cell.name}.h", "c/polynomials.h"]
    headers += [f"c/{name}.h" for name in FAMILIES]
    paths = [*(f"shapes/{header}" for header in headers), "compiler/contraction.h"]
    texts = [files("basix_quad_elements").joinpath(path).read_text("utf-8") for path in paths]
    dofs = max(family.dim(cell) for family in FAMILIES.values())
    # CFFI writes its source in the locale's encoding, so the comments' symbols have to go.
    return "\n".join([f"#define BQE_DOFS {dofs}", *texts]).encode("ascii", "replace").decode()


class Tables:
    """Takes over the jets' tables in FFCx's intermediate representation of one kernel.

    Attributes:
        names: The tables that are ours.
    """

    def __init__(self, ir: Any, cell: Cell) -> None:
        self.names: set[str] = set()
        self._cell = cell
        self._rules: dict[bytes, int] = {}
        # Keyed by what they define, so that each thing is computed once, before its first use.
        self._statements: dict[str, str] = {}
        for (domain, rule), integrand in ir.integrand.items():
            self._redirect(integrand, ir.unique_tables[domain], len(rule.weights))

    def code(self) -> str:
        """The statements, without the last semicolon."""
        return ";\n".join(self._statements.values())

    def _redirect(
        self, integrand: dict[str, Any], static_tables: dict[str, Any], points: int
    ) -> None:
        arguments = {id(terminal) for terminal in integrand["modified_arguments"]}
        redirected = {}
        for node in integrand["factorization"].nodes.values():
            # FFCx takes everything in a one-point rule for a constant of the cell, and would reuse
            # it in the kernel's other rules.
            if points == 1 and node["status"] == "piecewise":
                node["status"] = "varying"
            terminal = node.get("mt")
            if terminal is None or (node["status"] == "inactive" and id(terminal) not in arguments):
                continue
            if jet := _jet(terminal):
                old = node["tr"]
                name = self._table(jet, old.values, side=int(terminal.restriction == "-"))
                static_tables.pop(old.name, None)
                node["tr"] = old._replace(name=name, is_permuted=False, ttype="uniform")
                redirected[id(old)] = node["tr"]

        for blocks in integrand["block_contributions"].values():
            for i, block in enumerate(blocks):
                data = [
                    d._replace(tabledata=redirected.get(id(d.tabledata), d.tabledata))
                    for d in block.ma_data
                ]
                blocks[i] = block._replace(ma_data=tuple(data))

    def _table(self, jet: JetComponent, placeholder: NDArray[np.float64], side: int) -> str:
        """Name the table of a jet component at a placeholder's points, on one side of a facet."""
        points = jet.points(placeholder)
        rule = self._rules.setdefault(points.tobytes(), len(self._rules))
        count = -(-points.shape[2] // _PADDING) * _PADDING
        frame, start = f"frame{side}", 3 * self._cell.num_vertices * side
        self._statements[frame] = (
            f"bqe_frame {frame};\nbqe_make_frame(coordinate_dofs + {start}, &{frame})"
        )

        weights, monomials = f"vertex_weights{rule}", f"monomials{side}_Q{rule}"
        self._statements[weights] = self._vertex_weights(weights, points, count)
        permutation = f"quadrature_permutation[{side}]" if points.shape[0] > 1 else 0
        entity = f"entity_local_index[{side}]" if points.shape[1] > 1 else 0
        self._statements[monomials] = (
            f"alignas(64) double {monomials}[BQE_TERMS(BQE_DEGREE) * {count}];\n"
            f"bqe_monomials(&{frame}, {count}, {weights}[{permutation}][{entity}], {monomials})"
        )

        polynomial, degree = self._derivative(jet, side, *jet.derivative)
        nx, ny = jet.derivative
        name = f"{jet.family.name}{side}_C{jet.component}_D{nx}{ny}_Q{rule}"
        self.names.add(name)
        self._statements[name] = (
            f"alignas(64) double {name}[1][1][{count}][BQE_WIDTH];\n"
            f"bqe_table({polynomial}, {degree}, {count}, {monomials}, (bqe_row*){name})"
        )
        return name

    def _derivative(self, jet: JetComponent, side: int, nx: int, ny: int) -> tuple[str, int]:
        """Name the coefficients of a derivative, and give its degree."""
        family, basis = jet.family, f"{jet.family.name}{side}"
        if nx == ny == 0:
            self._statements[basis] = (
                f"bqe_polynomial {basis}[{family.value_size}];\n"
                f"bqe_{family.name}(&frame{side}, {basis})"
            )
            return f"{basis}[{jet.component}]", self._cell.degree - family.degree_drop
        axis = int(ny > 0)
        lower, degree = self._derivative(jet, side, nx - (1 - axis), ny - axis)
        name = f"{basis}_C{jet.component}_D{nx}{ny}"
        self._statements[name] = (
            f"bqe_polynomial {name};\n"
            f"bqe_differentiate(&frame{side}, {axis}, 1.0, {degree}, {lower}, {name})"
        )
        return name, degree - 1

    def _vertex_weights(self, name: str, points: NDArray[np.float64], count: int) -> str:
        """Declare the geometry's basis at the points, as [permutation][entity][vertex * point]."""
        geometry = basix.create_element(basix.ElementFamily.P, basix.CellType[self._cell.name], 1)
        values = geometry.tabulate(0, points.reshape(-1, 2)).reshape(*points.shape[:3], -1)
        padded = np.pad(values, [(0, 0), (0, 0), (0, count - points.shape[2]), (0, 0)])
        flat = padded.transpose(0, 1, 3, 2).reshape(*points.shape[:2], -1)
        sizes = "".join(f"[{size}]" for size in flat.shape)
        initialiser = str(flat.tolist()).replace("[", "{").replace("]", "}")
        return f"alignas(64) static const double {name}{sizes} = {initialiser}"


def _jet(terminal: Any) -> JetComponent | None:
    """The jet component that one of FFCx's modified terminals stands for, if any."""
    if not terminal.reference_value:
        return None
    component = terminal.terminal.ufl_element().get_component_element(terminal.flat_component)[0]
    return component if isinstance(component, JetComponent) else None
