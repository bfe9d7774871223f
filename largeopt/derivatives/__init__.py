"""Derivatives that the user did not give: differences and colouring."""
