"""Functions, their mesh and its tags in one file, in the format of docs/reference/checkpoints.md."""
