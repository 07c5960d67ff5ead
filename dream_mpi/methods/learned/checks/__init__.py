"""Checks a learned likelihood, since it is only an approximation."""
