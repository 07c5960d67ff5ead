"""A stand-alone program as the model: its folder, its input files and its output."""
