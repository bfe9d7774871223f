"""What judges an answer, on the user's own model."""
