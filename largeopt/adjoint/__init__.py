"""Adjoints of time-stepping models and of steady equations, and 4D-Var."""
