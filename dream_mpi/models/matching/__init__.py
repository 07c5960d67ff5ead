"""Pairs what a model gives with the observations, by dates, times and names where it can."""
