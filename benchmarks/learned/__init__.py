"""Measures the learned likelihood beside published figures and beside PMC."""
