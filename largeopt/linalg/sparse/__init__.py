"""Work on the entries and the patterns of sparse matrices."""
