"""The reduction of a flow to its stream function, through the exact sequence."""
