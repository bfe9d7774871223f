"""The conditions for a minimum within bounds, and Newton's models of them."""
