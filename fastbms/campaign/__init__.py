"""Spreading trials over workers, and resuming them."""
