"""Implements approximate Bayesian computation (ABC) by rejection, PMC, chains or SMC.

docs/abc.md describes the methods, and docs/references.md lists their sources.
"""
