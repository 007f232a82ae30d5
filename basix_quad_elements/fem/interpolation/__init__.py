"""Interpolation into the elements and out of them, on one mesh or between two."""
