"""KKT systems: how they are formed, regularised and refined."""
