"""`evidence RUN.toml`: runs again, with the evidence stage added."""

from dream_mpi.cli.run import main

__all__ = ["main"]
