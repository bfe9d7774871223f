"""Trust regions and their models."""
