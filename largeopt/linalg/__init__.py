"""Kernels, operators, Krylov methods and preconditioners."""
