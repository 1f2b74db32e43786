"""Sampling circuits of stabiliser GKP states at classical cost. ``docs/codes.md`` has the model."""
