"""The policy, and the loops that drive it: over a batch of trials, and over a measured log."""
