"""Errors, limits, argument checks and linear algebra."""
