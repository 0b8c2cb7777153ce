"""A batch queue's own commands: submitting, asking after and cancelling jobs.

dask-jobqueue can submit too, but it hides a refusal and its reason.
"""

import re
import shlex
import subprocess
from pathlib import Path
from typing import Any, Literal

State = Literal["waiting", "running", "ended", "unknown"]

_COMMAND_SECONDS = 60
_STATUS = {
    "slurm": "squeue --noheader --format=%T --jobs",
    "pbs": "qstat -f",
    "sge": "qstat -j",
    "lsf": "bjobs -noheader -o stat",
}
_FORGOTTEN = r"Invalid job id|Unknown Job|Job has finished|do not exist|is not found"
_ENDED = {
    "slurm": r"\A\s*\Z|COMPLET|FAIL|CANCELLED|TIMEOUT|OUT_OF_MEMORY|DEADLINE",
    "pbs": r"job_state = [CEF]",
    "sge": r"error reason",
    "lsf": r"DONE|EXIT",
}
_RUNNING = {"slurm": r"RUNNING", "pbs": r"job_state = R", "sge": r"\busage\b", "lsf": r"RUN"}


class Refused(Exception):
    """With the queue's own words."""


def _call(line: list[str], given: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            line, input=given, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(line, 1, "", str(error))


def submit(job: Any) -> str:
    """Returns the queue's id for a dask-jobqueue job."""
    line = shlex.split(job.submit_command)
    if getattr(job, "use_stdin", False):
        answer = _call(line, job.job_script())
    else:
        with job.job_file() as script:
            answer = _call([*line, script])
    found = re.search(job.job_id_regexp, answer.stdout)
    if answer.returncode or not found:
        raise Refused(" ".join((answer.stderr or answer.stdout).split())[:500] or f"{line[0]} gave no reason")
    return found["job_id"]


def cancel(job: Any, ids: list[str]) -> None:
    if ids:
        _call([*shlex.split(job.cancel_command), *ids])


def state(system: str, job_id: str) -> State:
    """Unknown when the queue does not answer, so that a busy controller costs no job its place."""
    answer = _call([*_STATUS[system].split(), job_id])
    if re.search(_FORGOTTEN, answer.stdout + answer.stderr):
        return "ended"
    if answer.returncode:
        return "unknown"
    if re.search(_ENDED[system], answer.stdout):
        return "ended"
    return "running" if re.search(_RUNNING[system], answer.stdout) else "waiting"


def log_folder(job: Any) -> Path:
    return Path(job.log_directory or ".").absolute()


def log_of(job: Any, job_id: str) -> Path | None:
    """Queues name logs in many ways, but always with the id. Where there are two, errors go to the larger."""
    named = re.compile(rf"(^|[-.][eo]?){re.escape(job_id)}(\.|$)")
    try:
        logs = [path for path in log_folder(job).glob(f"*{job_id}*") if named.search(path.name) and _is_log(path)]
        return max(logs, key=lambda path: path.stat().st_size, default=None)
    except OSError:
        return None


def _is_log(path: Path) -> bool:
    return re.fullmatch(r"\.(err|out|ER|OU|[eo]\d+)", path.suffix) is not None


def last_words(log: Path) -> str:
    try:
        return " | ".join(log.read_text(errors="replace").strip().splitlines()[-3:])[-500:]
    except OSError:
        return ""
