"""Sources that are a Gaussian times a polynomial, held as the polynomial's coefficients."""
