"""Vectors and operators, and the solvers of linear systems."""
