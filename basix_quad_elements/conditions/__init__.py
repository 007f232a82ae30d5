"""Strong boundary conditions.

`sides` samples a condition's data on its facets. `resolution` works out what all the conditions on
a space fix at each vertex and edge. `kinds` has the conditions that users call.
"""
