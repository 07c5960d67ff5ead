"""The one reader of tables, for observations, forcing and model output."""
