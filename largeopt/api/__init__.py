"""The public functions. They take in SciPy-style arguments and pick the method."""
