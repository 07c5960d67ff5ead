"""Holds the small neural networks that learn from simulations, written in NumPy."""
