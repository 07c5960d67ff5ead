"""From a run file to validated, typed settings."""
