"""The race against PETSc's TAO."""
