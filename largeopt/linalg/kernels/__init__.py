"""Compiled loops over vectors and sparse rows, and the threads that run them."""
