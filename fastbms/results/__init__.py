"""The result format, its statistics and their reports."""
