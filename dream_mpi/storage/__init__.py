"""The output folder: checkpoints, the result file and the lock."""
