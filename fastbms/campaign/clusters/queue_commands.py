"""A batch queue's own commands: submitting, asking after and cancelling jobs.

dask-jobqueue can submit too, but it hides a refusal and its reason.
"""

import re
import shlex
import subprocess
from pathlib import Path
from typing import Any

from fastbms.campaign.clusters.queue_answers import JobId, State, job_state, submitted_job

_COMMAND_SECONDS = 60
_STATUS = {
    "slurm": "squeue --noheader --format=%T --jobs",
    "pbs": "qstat -f",
    "sge": "qstat -j",
    "lsf": "bjobs -noheader -o stat",
}


class Refused(Exception):
    """With the queue's own words."""


class Unidentified(Exception):
    """The queue took a job, but its words, which follow, do not say for certain which."""


def _call(line: list[str], given: str = "") -> tuple[str, str, bool]:
    """Its output, its errors, and whether it succeeded. It has a session of its own, out of the reach of Ctrl-C."""
    try:
        answer = subprocess.run(
            line,
            input=given,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return "", str(error), False
    return answer.stdout, answer.stderr, answer.returncode == 0


def submit(job: Any) -> JobId:
    """Returns the queue's id for a dask-jobqueue job."""
    line = shlex.split(job.submit_command)
    if getattr(job, "use_stdin", False):
        output, errors, succeeded = _call(line, job.job_script())
    else:
        with job.job_file() as script:
            output, errors, succeeded = _call([*line, script])
    if found := submitted_job(job.config_name, output, errors, succeeded):
        return found
    words = " ".join(f"{output} {errors}".split())[-500:]  # a banner comes first
    if succeeded and re.search(r"\d", output):
        raise Unidentified(words)
    raise Refused(words or f"{line[0]} gave no reason")


def _on(cluster: str | None) -> list[str]:
    return ["-M", cluster] if cluster else []


def cancel(job: Any, ids: list[JobId]) -> None:
    for cluster in {each.cluster for each in ids}:
        _call([*shlex.split(job.cancel_command), *_on(cluster), *(each.id for each in ids if each.cluster == cluster)])


def state(system: str, job: JobId) -> State:
    command, *options = _STATUS[system].split()
    return job_state(system, *_call([command, *_on(job.cluster), *options, job.id]))


def log_folder(job: Any) -> Path:
    return Path(job.log_directory or ".").absolute()


def log_of(job: Any, queued: JobId) -> Path | None:
    """Queues name logs in many ways, but always with the id's number. Where there are two, errors go to the larger."""
    number = re.split(r"\D", queued.id)[0]
    named = re.compile(rf"(^|[-.][eo]?){number}(\.|$)")
    try:
        logs = [path for path in log_folder(job).glob(f"*{number}*") if named.search(path.name) and _is_log(path)]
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
