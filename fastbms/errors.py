"""Errors whose message is meant for the user."""


class InputError(ValueError):
    """A scenario, table, result file, option or plug-in cannot be used. The command line exits 2."""


class RunError(RuntimeError):
    """A run stopped for a reason outside its input, such as a full disk. The command line exits 1."""
