"""Values of functions, expressions and users' data."""
