"""Runs the model in a child process, so that a hang or a crash costs one evaluation.

    rank -> (forker) -> guard -> runner -> (program)

The runner has the model. The guard ends everything below it, and clears the scratch folder, when
the rank asks or dies. The forker exists under MPI, where a rank must not fork.
"""
