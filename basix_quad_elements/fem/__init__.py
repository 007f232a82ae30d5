"""Functions and forms on the elements: DoFs, assembly and the discrete Stokes complex.

`evaluation`, `interpolation` and `loads` build on those. Other packages reach `mixed_cells`
through `dofs` and `assembly`, which treat ordinary and mixed meshes alike.
"""
