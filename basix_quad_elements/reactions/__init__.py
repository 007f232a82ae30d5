"""What conditions exert on a plate or a fluid, from the residual of the equations.

`by_condition` is the way in. `attribution` and `corner_forces` divide the residual among the
conditions. Its work on rigid-body modes, in `resultants`, gives totals and moments. Its work on
splines along `facet_chains` gives the `line_densities`, which `edge_reactions` looks up at points.
Users get a `result`.
"""
