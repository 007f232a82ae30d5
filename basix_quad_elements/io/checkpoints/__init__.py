"""Functions, their mesh and its tags in one file: see docs/reference/checkpoints.md."""
