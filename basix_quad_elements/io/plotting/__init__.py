"""Pictures of fields and meshes, with Matplotlib."""
