"""How many files and sockets this process may hold. macOS starts at 256, and login nodes often at 1,024."""

import contextlib
import sys

_PLENTY = 65_536
_MOST_ON_MACOS = 10_240  # whatever its hard limit says
_MOST_ON_WINDOWS = 8192


def allow_many_files() -> int:
    """Raise the limit as far as is allowed and useful, and return it."""
    if sys.platform == "win32":
        return _MOST_ON_WINDOWS
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = (_PLENTY if limit == resource.RLIM_INFINITY else min(limit, _PLENTY) for limit in limits)
    for wanted in (hard, min(hard, _MOST_ON_MACOS)):
        with contextlib.suppress(ValueError, OSError):
            if wanted > soft:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, limits[1]))
                return wanted
    return soft
