"""Strong boundary conditions.

`sides` and `boundary` sample a condition's data on its facets. `resolution` works out what all the
conditions on a space fix at each vertex and edge. Users call `kinds` and `points`.
"""
