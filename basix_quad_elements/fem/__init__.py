"""Functions on the elements: DoFs, evaluation, interpolation, conditions, the complex, recovery."""
