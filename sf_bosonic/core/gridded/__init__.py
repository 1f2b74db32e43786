"""GKP states under error correction, as a matrix of weights on a grid in phase space."""
