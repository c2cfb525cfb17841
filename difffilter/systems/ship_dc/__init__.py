"""The DC grid of a ship under a pulse load."""
