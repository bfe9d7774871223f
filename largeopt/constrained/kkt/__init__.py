"""The linear systems under both methods."""
