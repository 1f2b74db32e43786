"""A plain simulation in the Fock basis, which takes over wherever it is the quicker method."""
