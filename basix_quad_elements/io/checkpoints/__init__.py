"""Functions, their mesh and its tags in one file. docs/reference/checkpoints.md has the format."""
