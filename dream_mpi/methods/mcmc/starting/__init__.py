"""Gives chains and particles their first points."""
