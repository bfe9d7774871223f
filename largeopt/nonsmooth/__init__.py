"""Penalties with kinks, and the methods that minimise with them exactly."""
