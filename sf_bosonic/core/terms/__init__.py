"""Sums of Gaussian terms: the method of the paper, and the form that all others convert to."""
