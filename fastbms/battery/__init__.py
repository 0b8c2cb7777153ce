"""OCV curves, the pack and the simulated plant."""
