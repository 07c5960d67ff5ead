"""Emulates the posterior of one basin, by a regression on the model runs that were made in it."""
