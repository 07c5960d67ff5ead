"""Implements importance sampling whose proposals come from a regression on all earlier runs."""
