"""Runs a model that is itself parallel, on a team of ranks.

    leader -> (forker) -> guard -> runner -> launcher -> the model's own processes

The model's processes are an MPI job of their own, which the site's launcher starts on the cores of
the team's ranks while those sleep. So the guard can end a team that hangs, and a crash in one ends
no rank of the run.
"""
