"""Counts the rounds of model runs that the emulator and its peers need for a right posterior."""
