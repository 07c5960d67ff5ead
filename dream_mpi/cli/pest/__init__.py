"""Writes a project from a PEST control file, for `init --from`."""
