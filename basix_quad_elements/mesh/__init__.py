"""Reading, building, checking and refining meshes."""
