"""The space of the unknowns: its inner product, its bounds and its MPI ranks."""
