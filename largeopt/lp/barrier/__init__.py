"""The classical barrier methods, for min c·x with Ax ≤ b."""
