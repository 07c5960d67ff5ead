"""Learns the density of the summaries given the parameters, and uses it as the likelihood."""
