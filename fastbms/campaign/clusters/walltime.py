"""A job's time limit, as the user meant it and as each queue wants it written."""

import math
import os
import re
from pathlib import Path

import dask.config
import yaml

from fastbms.errors import InputError


def _spelling(system: str, number: int) -> str | None:
    """How the configuration wrote a walltime that reached us as a number. YAML reads 12:00:00 as 43200."""
    if (variable := os.environ.get(f"DASK_JOBQUEUE__{system.upper()}__WALLTIME", "")).strip() == str(number):
        return variable.strip()
    found = None
    for place in map(Path, dask.config.paths):
        for file in sorted(place.iterdir()) if place.is_dir() else [place]:
            try:
                if file == place or file.suffix.lower() in (".json", ".yaml", ".yml"):
                    text = yaml.load(file.read_bytes(), yaml.BaseLoader)["jobqueue"][system]["walltime"]
                    found = text if yaml.safe_load(text) == number else found
            except (OSError, yaml.YAMLError, KeyError, TypeError, AttributeError):
                continue
    return found


def walltime_seconds(system: str, walltime: object) -> int:
    """By the queue's own rules: 05:30 is five and a half hours to LSF, and as many minutes to SLURM."""
    advice = "write it as '04:00:00', in quotes"
    if type(walltime) is int and system in ("slurm", "lsf"):  # elsewhere a number is seconds either way
        spelled = _spelling(system, walltime)
        if spelled is None and walltime >= 3600:
            raise InputError(f"jobqueue.{system}.walltime: {walltime} could be minutes or seconds; {advice}")
        walltime = spelled or walltime
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))
    if match is None or not str(walltime).strip("0:-"):
        raise InputError(f"jobqueue.{system}.walltime: cannot read {walltime!r}; {advice}")
    parts = [int(part) for part in match[2].split(":")]
    if match[1] or len(parts) == 3 or (system == "lsf" and len(parts) == 2):
        units = (3600, 60, 1)
    else:
        units = (60, 1, 0) if len(parts) == 2 or system in ("slurm", "lsf") else (1, 0, 0)
    return 86400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


def walltime_text(system: str, seconds: int) -> str:
    """LSF takes no seconds."""
    if system == "lsf":
        return "{:02d}:{:02d}".format(*divmod(math.ceil(seconds / 60), 60))
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
