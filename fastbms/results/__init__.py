"""The result format, statistics and figures."""
