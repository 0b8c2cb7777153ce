"""The planning QP and its solvers."""
