"""The unknowns, the affine map x = T y + g, assembled forms, and how their sizes are measured."""
