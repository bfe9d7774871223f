"""Finite elements on irregular meshes, against Newton loops that are tuned by hand."""
