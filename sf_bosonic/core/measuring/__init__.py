"""Outcomes, and the state that they leave."""
