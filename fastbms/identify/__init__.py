"""A real cell: fitting its model from logs, and estimating its SOC over one."""
