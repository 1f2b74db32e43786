"""Numbers from a state."""
