"""The mathematics, with hbar = 2 and quadratures ordered (q0, p0, q1, p1, ...). Private."""
