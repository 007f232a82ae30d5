"""Functions, their mesh and its tags in one file, whose format docs/reference/checkpoints.md lays down."""
