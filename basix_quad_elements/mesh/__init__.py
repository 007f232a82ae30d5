"""Meshes: building and checking them, their tags and lines, and finding points in them.

`parts` hides whether a mesh is mixed, and `record` holds all that is known of a mesh. The
sub-packages `formats` and `refinement` import from here, never the other way.
"""
