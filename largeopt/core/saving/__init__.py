"""Runs that are saved, and carried on."""
