"""Finds the basins of the posterior, and climbs each with an emulator of its own."""
