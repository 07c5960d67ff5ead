"""Measures how often "Converged" is true, on random targets whose answers are known."""
