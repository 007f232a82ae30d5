"""Forms and functions on meshes of both quadrilaterals and triangles."""
