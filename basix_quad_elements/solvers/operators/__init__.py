"""The constrained matrix of a problem, with its form, its equilibration and its checks."""
