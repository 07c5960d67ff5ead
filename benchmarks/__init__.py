"""Measures accuracy, speed and memory, beside other programs: `python -m benchmarks [NAME ...]`."""
