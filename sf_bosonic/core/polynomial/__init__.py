"""Gaussians times polynomials: number states, heralded states, and what Kerr gates leave."""
