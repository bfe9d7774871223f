"""Directions, line searches and trust regions."""
