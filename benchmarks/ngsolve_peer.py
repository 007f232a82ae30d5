"""Plates in NGSolve: hybridised Hellan-Herrmann-Johnson, condensed, on one thread."""

from time import perf_counter

import ngsolve as ng
import numpy as np
from netgen import meshing
from netgen.geom2d import SplineGeometry
from numpy.typing import NDArray

ng.SetNumThreads(1)
#: The vertices of NGSolve's reference triangle and square.
_CORNERS = {3: [(1, 0), (0, 1), (0, 0)], 4: [(0, 0), (1, 0), (1, 1), (0, 1)]}


def solve(grid: NDArray[np.float64], order: int, triangles: bool) -> tuple[float, float]:
    """Solve for sin²πx sin²πy on a grid of vertices, and return the seconds and Hessian error.

    The order is the deflection's. The moments, which give the Hessian, have one less.
    """
    mesh = _grid_mesh(grid, triangles)
    exact = (ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y)) ** 2
    hessian = ng.CF(
        tuple(exact.Diff(a).Diff(b) for a in (ng.x, ng.y) for b in (ng.x, ng.y)), dims=(2, 2)
    )
    cx, cy = ng.cos(2 * np.pi * ng.x), ng.cos(2 * np.pi * ng.y)
    load = (4 * np.pi**4 * (4 * cx * cy - cx - cy)).Compile()

    start = perf_counter()
    solution = clamped_plate(mesh, order, load)
    seconds = perf_counter() - start

    error = solution.components[1] - hessian
    return seconds, float(
        np.sqrt(ng.Integrate(ng.InnerProduct(error, error).Compile(), mesh, order=2 * order + 4))
    )


def clamped_plate(
    mesh: ng.Mesh, order: int, load: ng.CF | float = 1.0, edges: str = ".*", nu: float = 0.0
) -> ng.GridFunction:
    """The deflection, (1 − ν) ∇²w + ν Δw I and the slopes across edges. Other edges are free."""
    moments = ng.Discontinuous(ng.HDivDiv(mesh, order=order - 1))
    slopes = ng.NormalFacetFESpace(mesh, order=order - 1, dirichlet=edges)
    space = ng.H1(mesh, order=order, dirichlet=edges) * moments * slopes
    (w, sigma, alpha), (v, tau, beta) = space.TnT()
    n = ng.specialcf.normal(2)
    curvature = (sigma - nu / (1 + nu) * ng.Trace(sigma) * ng.Id(2)) / (1 - nu) if nu else sigma
    a = ng.BilinearForm(space, symmetric=True, condense=True)
    a += (
        ng.InnerProduct(sigma, v.Operator("hesse"))
        + ng.InnerProduct(tau, w.Operator("hesse") - curvature)
    ) * ng.dx
    jumps = (sigma * n * n) * ((ng.grad(v) - beta) * n) + (tau * n * n) * ((ng.grad(w) - alpha) * n)
    a += -jumps * ng.dx(element_boundary=True)
    a.Assemble()
    rhs = ng.LinearForm(load * v * ng.dx).Assemble().vec
    solution = ng.GridFunction(space)
    rhs.data += a.harmonic_extension_trans * rhs
    solution.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * rhs
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * rhs
    return solution


def volume(solution: ng.GridFunction, order: int) -> float:
    """The integral of the deflection."""
    return ng.Integrate(solution.components[0], solution.space.mesh, order=2 * order)


def cell_errors(solution: ng.GridFunction, order: int) -> NDArray[np.float64]:
    """Each cell's squared difference between the Hessian and its continuous average."""
    mesh, raw = solution.space.mesh, solution.components[1]
    smooth = ng.GridFunction(ng.H1(mesh, order=order - 1, dim=3))
    entries = ng.CF((raw[0, 0], raw[1, 1], 2**0.5 * raw[0, 1])).Compile()
    smooth.Set(entries, dual=True)
    misfit = ng.InnerProduct(smooth - entries, smooth - entries).Compile()
    return ng.Integrate(misfit, mesh, order=2 * order - 2, element_wise=True).NumPy().copy()


def mark(squares: NDArray[np.float64], fraction: float) -> NDArray[np.bool_]:
    """The fewest cells that hold a share of the squared error."""
    falling = np.sort(squares)[::-1]
    return squares >= falling[np.searchsorted(falling.cumsum(), fraction * falling.sum())]


def refine(mesh: ng.Mesh, marked: NDArray[np.bool_], levels: int) -> None:
    """Cut some triangles into four, several times, by Netgen's bisection."""
    for _ in range(levels):
        mesh.ngmesh.Elements2D().NumPy()["refine"] = marked
        mesh.Refine()
        # One half of a cut triangle keeps its number, and the other comes after all older ones.
        parents, origins = mesh.ngmesh.parentsurfaceelements.NumPy().astype(int), np.arange(mesh.ne)
        while (is_new := origins >= len(marked)).any():
            origins[is_new] = parents[origins[is_new]]
        marked = marked[origins]


def graded_mesh(corners: list[complex], size: float, layers: int, ratio: float) -> ng.Mesh:
    """Netgen's own mesh of a polygon, graded geometrically towards its first corner."""
    geometry = SplineGeometry()
    for i, z in enumerate(corners):
        geometry.AppendPoint(z.real, z.imag, hpref=int(i == 0))
    for i in range(len(corners)):
        geometry.Append(["line", i, (i + 1) % len(corners)])
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.RefineHP(layers, ratio)
    return mesh


def own_ring(hole: float, safety: float, order: int) -> ng.Mesh:
    """Netgen's own triangles in hole < r < 1, with so many edges for each radius of curvature."""
    geometry = SplineGeometry()
    geometry.AddCircle((0, 0), 1, leftdomain=1, rightdomain=0, bc="rim")
    geometry.AddCircle((0, 0), hole, leftdomain=0, rightdomain=1, bc="hole")
    mesh = ng.Mesh(geometry.GenerateMesh(curvaturesafety=safety, grading=0.7))
    mesh.Curve(order)
    return mesh


def polar_ring(radii: NDArray[np.float64], sides: int, order: int) -> ng.Mesh:
    """Rings of quadrilaterals, mapped to circles by polynomials of an order."""
    angles = 2 * np.pi * np.arange(sides) / sides
    z = np.outer(radii, np.exp(1j * angles)).ravel()
    index = np.arange(len(z)).reshape(-1, sides)
    ahead = np.roll(index, -1, axis=1)
    mesh = meshing.Mesh(dim=2)
    mesh.AddPoints(np.column_stack([z.real, z.imag, 0 * z.real]))
    for dim, name, columns in [
        (2, "plate", [index[:-1], index[1:], ahead[1:], ahead[:-1]]),
        (1, "rim", [index[-1], ahead[-1]]),
    ]:
        data = np.stack(columns, axis=-1).reshape(-1, len(columns)).astype(np.int32)
        mesh.AddElements(dim=dim, index=mesh.AddRegion(name, dim=dim), data=data, base=0)
    ring, x = ng.Mesh(mesh), ng.CF((ng.x, ng.y))

    # Each sector's chords are spread evenly over their arcs.
    half, cells = np.pi / sides, ng.GridFunction(ng.L2(ring, order=0))
    cells.vec.FV().NumPy()[:] = np.tile(angles + half, len(radii) - 1)
    along, across = (
        x * ng.CF((ng.cos(cells), ng.sin(cells))),
        x * ng.CF((-ng.sin(cells), ng.cos(cells))),
    )
    angle = cells + half * across / (along * np.tan(half))
    shift = ng.GridFunction(ng.VectorH1(ring, order=order))
    shift.Set(along / np.cos(half) * ng.CF((ng.cos(angle), ng.sin(angle))) - x, dual=True)
    ring.SetDeformation(shift)
    return ring


def ring_plate(
    mesh: ng.Mesh, order: int, nu: float, hole: float
) -> tuple[float, NDArray[np.float64]]:
    """Clamp a ring's rim. Returns the seconds, and the moment M_θθ at points along its hole."""
    start = perf_counter()
    moments = clamped_plate(mesh, order, 1.0, "rim", nu).components[1]
    seconds = perf_counter() - start

    found, x = [], ng.CF((ng.x, ng.y))
    tangent, t = ng.CF((-ng.y, ng.x)) / ng.Norm(x), np.linspace(0, 1, 9)
    for cell in mesh.Elements():
        corners = np.array(_CORNERS[len(cell.vertices)])
        on_hole = [np.isclose(np.hypot(*mesh[v].point), hole) for v in cell.vertices]
        if sum(on_hole) == 2:
            points = np.column_stack([1 - t, t]) @ corners[on_hole]
            mapping = mesh.GetTrafo(cell)
            found += [(-moments * tangent * tangent)(mapping(*point)) for point in points]
    return seconds, np.array(found)


def mesh_of(points: NDArray[np.float64], quads: NDArray[np.integer], triangles: bool) -> ng.Mesh:
    """A mesh of anticlockwise quadrilaterals, or of their halves."""
    cells = quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3) if triangles else quads
    sides = np.stack([quads, np.roll(quads, -1, axis=1)], axis=-1).reshape(-1, 2)
    _, first, count = np.unique(np.sort(sides), axis=0, return_index=True, return_counts=True)
    mesh = meshing.Mesh(dim=2)
    mesh.AddPoints(np.pad(points, [(0, 0), (0, 1)]))
    for dim, name, rows in [(2, "plate", cells), (1, "edge", sides[first[count == 1]])]:
        data = np.ascontiguousarray(rows, dtype=np.int32)
        mesh.AddElements(dim=dim, index=mesh.AddRegion(name, dim=dim), data=data, base=0)
    return ng.Mesh(mesh)


def _grid_mesh(grid: NDArray[np.float64], triangles: bool) -> ng.Mesh:
    index = np.arange(grid[..., 0].size).reshape(grid.shape[:2])
    quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    return mesh_of(grid.reshape(-1, 2), quads.reshape(-1, 4), triangles)
