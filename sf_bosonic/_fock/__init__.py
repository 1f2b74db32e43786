"""The backend and the state behind ``sf.Engine("bosonic-fock")``."""
