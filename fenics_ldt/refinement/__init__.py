"""The error from the mesh and the time step."""
