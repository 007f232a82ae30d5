"""Formulas written by `make generate`; see `shapes.derivation`."""
