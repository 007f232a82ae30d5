"""The DOLFINx calls that need to know of mixed and refined meshes.

These replacements are installed after those of `hooks`, and so see a call before they do.
"""

from typing import Any

import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from basix_quad_elements.compiler.jit import physical_domains
from basix_quad_elements.fem.interpolation.from_parent import lives_on_a_relative
from basix_quad_elements.fem.interpolation.interpolate import interpolate
from basix_quad_elements.fem.mixed_cells.by_cell_type import MixedForm
from basix_quad_elements.fem.mixed_cells.integration_domains import with_choices_kept
from basix_quad_elements.fem.mixed_cells.split_quads import OnHalves
from basix_quad_elements.mesh.checks import check_mesh
from basix_quad_elements.mesh.parts import MixedDomain, mesh_of, refuse_mixed
from basix_quad_elements.upstream.intercept import Replacements, Stock


def _mixed_domain(subject: ufl.Form | Expr) -> MixedDomain | None:
    """The mixed mesh on which a form or expression has a function of our elements, if any."""
    return next((d for d in physical_domains(subject) if isinstance(d, MixedDomain)), None)


def _form(stock: Stock, form: ufl.Form, *args: Any, **kwargs: Any) -> Any:
    if isinstance(form, ufl.Form) and not form.arguments() and _mixed_domain(form):
        names = ("dtype", "form_compiler_options", "jit_options", "jit_comm", "entity_maps")
        return MixedForm(form, **dict(zip(names, args, strict=False)), **kwargs)
    return stock(form, *args, **kwargs)


def _derivative(stock: Stock, form: ufl.Form, *args: Any, **kwargs: Any) -> Any:
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    is_mixed = any(isinstance(integral.ufl_domain(), MixedDomain) for integral in integrals)
    return stock(with_choices_kept(form) if is_mixed else form, *args, **kwargs)


def _assemble_scalar(stock: Stock, M: fem.Form, constants: Any = None, coeffs: Any = None) -> Any:
    if isinstance(M, MixedForm) and constants is None and coeffs is None:
        return sum(stock(form) for form in M.forms)
    return stock(M, constants, coeffs)


def _new_expression(
    stock: Stock, self: fem.Expression, e: Expr, X: Any, *args: Any, **kwargs: Any
) -> None:
    if (domain := _mixed_domain(e)) is None:
        stock(self, e, X, *args, **kwargs)
        return
    if extract_arguments(e):
        refuse_mixed(domain, "an Expression with a test or trial function")
    names = ("comm", "form_compiler_options", "jit_options", "dtype", "entity_maps")
    options = dict(zip(names, args, strict=False)) | kwargs
    if options.get("dtype") is None:
        options["dtype"] = getattr(e, "dtype", default_scalar_type)
    check_mesh(domain, options.get("comm"))
    self._on_halves = OnHalves(mesh_of(domain), options["dtype"])
    stock(self, self._on_halves(e), X, **options)
    self._ufl_expression = e


def _compiled_mesh(expression: object, mesh: Mesh) -> Mesh:
    """The mesh that an Expression was compiled for, with the present positions of `mesh`."""
    on_halves = getattr(expression, "_on_halves", None)
    if on_halves is None:
        return mesh
    if not on_halves.stands_for(mesh):
        raise ValueError("an Expression on a mixed mesh can be evaluated on that mesh only")
    on_halves.refresh()
    return on_halves.mesh


def _eval_expression(
    stock: Stock, self: fem.Expression, mesh: Mesh, *args: Any, **kwargs: Any
) -> Any:
    return stock(self, _compiled_mesh(self, mesh), *args, **kwargs)


def _interpolate(
    stock: Stock, self: fem.Function, u0: Any, cells0: Any = None, cells1: Any = None
) -> None:
    mesh = self.function_space.mesh
    if cells1 is not None or not lives_on_a_relative(u0, mesh):
        _compiled_mesh(u0, mesh)
        stock(self, u0, cells0, cells1)
    elif cells0 is not None:
        raise ValueError(
            "a mesh and its refinement number their cells differently; leave cells0 out, or pass "
            "the refined mesh's cells to bqe.interpolate"
        )
    else:
        interpolate(self, u0)


REPLACEMENTS: Replacements = [
    (fem.form, _form),
    (ufl.derivative, _derivative),
    (fem.assemble_scalar, _assemble_scalar),
    (fem.Expression.__init__, _new_expression),
    (fem.Expression.eval, _eval_expression),
    (fem.Function.interpolate, _interpolate),
]
