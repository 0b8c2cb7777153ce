"""Computes the missing trials of result files, as tasks that can be resumed."""
