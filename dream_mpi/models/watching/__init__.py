"""Watches a model's first calls for habits that spoil a parallel run without any error."""
