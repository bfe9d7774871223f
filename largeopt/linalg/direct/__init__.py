"""Solves by a factor, with a matrix that is definite or is made so."""
