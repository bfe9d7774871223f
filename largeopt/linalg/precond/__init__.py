"""Preconditioners, and the choice among them."""
