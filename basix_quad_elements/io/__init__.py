"""Input and output: `read_mesh`, `vtk` for ParaView, `plotting` and `checkpoints`.

The writers share `fields` (their arguments) and `atomic_write`. ParaView's files and the pictures
show a field inside its cells through `subsampling`. Mesh readers are in `mesh.formats`.
"""
