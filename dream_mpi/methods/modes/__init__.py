"""Searches for the modes of a posterior before sampling, and reports on them afterwards."""
