"""Mesh files as plain arrays: on one rank, before there is a DOLFINx mesh.

A reader, which `readers` lists by suffix, turns a file into a `RawMesh`. `cleaning` turns that into
a `MeshFile`, which `io.read_mesh` distributes. A new format needs a reader and a line in that list.
"""
