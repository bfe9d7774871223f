"""Operators that are built from others."""
