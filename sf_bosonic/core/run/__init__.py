"""Running measurements: draw an outcome, condition on it, and take a snapshot of the state."""
