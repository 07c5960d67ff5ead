"""Fits a conditional density by a small mixture-density network, in NumPy alone."""
