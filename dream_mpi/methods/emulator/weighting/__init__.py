"""Proposes runs with a known density, and weights them by the true model."""
