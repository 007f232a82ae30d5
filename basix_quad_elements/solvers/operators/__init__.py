"""The constrained matrix of a problem, or the pencil of an eigenproblem, with its form."""
