"""Implements piecewise ABC (White, Kypraios and Preston 2015).

It solves one small ABC problem per observation, and multiplies the results. docs/piecewise.md
describes what is added to the paper, and docs/references.md lists the sources.
"""
