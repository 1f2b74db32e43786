"""The linear map over sources."""

# Pickles of release 0.1.0 look for these here.
from .circuit import Circuit, Held, Observation

__all__ = ["Circuit", "Held", "Observation"]
