"""Curvature that is learned from steps."""
