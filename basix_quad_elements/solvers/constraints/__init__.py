"""From boundary conditions to the affine map, with multi-point constraints eliminated."""
