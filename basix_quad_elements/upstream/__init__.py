"""Everything that the package changes in DOLFINx. See docs/architecture.md.

`hooks`, `mixed_meshes`, `other_packages` and `jit_cache` list replacements, which `intercept` puts
in front of the stock functions. `versions` refuses a release that they were not written for.
"""
