"""Noise, metrics and the closed loop over a batch of trials."""
