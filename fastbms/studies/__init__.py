"""Questions that take several runs, or parts of one: tuning, replaying and timing."""
