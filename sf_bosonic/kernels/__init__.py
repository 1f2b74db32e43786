"""Numba loops on plain arrays, each behind one validating wrapper. Private."""
