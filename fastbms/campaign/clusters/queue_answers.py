"""Reads what a batch queue prints. Sites wrap its commands, and add banners that hold numbers and words of any kind."""

import re
from typing import Literal, NamedTuple

State = Literal["waiting", "running", "ended", "unknown"]

_RECEIPT = {
    "slurm": r"Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>[\w.-]*\w))?",
    "pbs": r"^(?P<id>\d+(?:\[\])?\.[A-Za-z][\w.@-]*)$",
    "sge": r"Your job(?:-array)? (?P<id>\d+)\S* \(.*\) has been submitted",
    "lsf": r"Job <(?P<id>\d+)> is submitted",
}
_TERSE_RECEIPT = r"^(?P<id>\d+)(?:;(?P<cluster>[\w.-]+))?$"  # as after --parsable or -terse

# Each pattern is a whole line. The first state that matches holds.
_STATES: dict[str, dict[State, str]] = {
    "slurm": {
        "running": r"RUNNING",
        "waiting": r"PENDING|CONFIGURING|SUSPENDED|STOPPED|RE(QUEUE|SV_|SIZ)\w+|SIGNALING|SPECIAL_EXIT|EXPEDITING",
        "ended": r".*",  # it lists no job that has left
    },
    "pbs": {"running": r"job_state = R", "ended": r"job_state = [CEFX]", "waiting": r"job_state = \w"},
    "sge": {"ended": r"error reason\b.*", "running": r"usage\s+\d+:.*", "waiting": r"job_number:.*"},
    "lsf": {"running": r"RUN", "waiting": r"PEND|PROV|WAIT|[PUS]SUSP", "ended": r"DONE|EXIT"},
}
_FORGOTTEN = r"Invalid job id|Unknown Job|Job has finished|jobs do not exist|Job <\d+> is not found"


class JobId(NamedTuple):
    id: str
    cluster: str | None = None  # where SLURM sent it. The same id is somebody else's job on any other


def _plain(text: str) -> str:
    """Without colours and indents."""
    return "\n".join(line.strip() for line in re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", text).splitlines())


def _ids(pattern: str, text: str) -> set[JobId]:
    return {JobId(**match.groupdict()) for match in re.finditer(pattern, text, re.MULTILINE)}


def submitted_job(system: str, output: str, errors: str, succeeded: bool) -> JobId | None:
    """None unless the queue's own form of receipt names exactly one job."""
    output, both = _plain(output), _plain(f"{output}\n{errors}")
    found = _ids(f"^{_RECEIPT[system]}", both)
    if not found and succeeded:  # a receipt inside a line, or a bare number, could be part of a banner
        found = _ids(_RECEIPT[system], both) | _ids(_TERSE_RECEIPT, output)
        last_with_number = ["", *re.findall(r".*\d.*", output)][-1]
        if not any(job.id in re.findall(r"\d+", last_with_number) for job in found):
            return None
    return found.pop() if len(found) == 1 else None


def job_state(system: str, output: str, errors: str, succeeded: bool) -> State:
    """Unknown when the queue does not answer, so that a busy controller costs no job its place."""
    for state, line in _STATES[system].items() if succeeded else ():
        if re.search(f"^(?:{line})$", _plain(output), re.MULTILINE):
            return state
    return "ended" if re.search(_FORGOTTEN, output + errors) else "unknown"
