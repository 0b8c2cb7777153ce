"""SLURM, PBS, SGE and LSF through dask-jobqueue, set up from Dask's own configuration."""

import contextlib
import itertools
import logging
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import dask.config
from distributed import Client, Security

from fastbms.errors import InputError, RunError


def walltime_seconds(system: str, walltime: object) -> int:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))
    if match is None:
        raise InputError(f"jobqueue.{system}.walltime: cannot read {walltime!r}; write it as '04:00:00', in quotes")
    parts = [int(part) for part in match[2].split(":")]
    if match[1] or len(parts) == 3 or (system == "lsf" and len(parts) == 2):
        units = (3600, 60, 1)
    else:
        units = (60, 1, 0) if len(parts) == 2 or system in ("slurm", "lsf") else (1, 0, 0)
    return 86400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


def _job_class(base: Any, credentials: Security) -> Any:
    """Jobs that carry their TLS credentials in their script, where dask-jobqueue would need a shared folder."""
    pem = credentials.get_tls_config_for_role("worker")
    names = {"ca_file": "CA_FILE", "cert": "WORKER__CERT", "key": "WORKER__KEY"}
    exports = [f"export DASK_DISTRIBUTED__COMM__TLS__{name}={shlex.quote(pem[part])}" for part, name in names.items()]
    exports.append("export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True")

    class Job(base):
        def __init__(self, scheduler: Any = None, name: Any = None, security: Any = None, **options: Any) -> None:
            configured = dask.config.get(f"jobqueue.{base.config_name}.job-script-prologue", None) or []
            super().__init__(scheduler, name, job_script_prologue=[*configured, *exports], **options)

    return Job


def _cluster_class(base: Any, credentials: Security) -> Any:
    numbers = itertools.count()

    class Cluster(base):
        job_cls = _job_class(base.job_cls, credentials)

        def _new_worker_name(self, worker_number: int) -> str:
            """Never one used before: Dask would take a replacement for the job that ended."""
            return f"fastbms-{next(numbers)}"

    return Cluster


def cluster_options(system: str, scratch: str) -> tuple[Any, int, dict[str, Any]]:
    """The cluster class, the number of jobs and the class's arguments."""
    try:
        import dask_jobqueue

        credentials = Security.temporary()
    except ImportError as error:
        raise InputError(
            f"--cluster needs the `cluster` extra of fastbms: pip install dask-jobqueue cryptography ({error})"
        ) from None

    def setting(key: str, default: Any = None) -> Any:
        value = dask.config.get(f"jobqueue.{system}.{key}", None)
        if value is None and default is None:
            variable = f"DASK_JOBQUEUE__{system}__{key}".upper()
            raise InputError(
                f"jobqueue.{system}.{key} is not set; put it in ~/.config/dask/jobqueue.yaml or in {variable}"
            )
        return default if value is None else value

    cores, jobs, _ = setting("cores"), setting("jobs", 1), setting("memory")
    if not all(type(count) is int and count > 0 for count in (cores, jobs)):
        raise InputError(f"jobqueue.{system}.cores and .jobs must be whole numbers from 1 (got {cores!r} and {jobs!r})")
    # Workers leave in good order before the queue kills them, a little apart, and new jobs take their place.
    walltime = walltime_seconds(system, setting("walltime"))
    margin = min(max(0.1 * walltime, 20), 600, 0.5 * walltime)
    lifetime = ["--lifetime", f"{walltime - margin:.0f}s", "--lifetime-stagger", f"{margin / 4:.0f}s"]
    kind = _cluster_class(getattr(dask_jobqueue, f"{system.upper()}Cluster"), credentials)
    options = {
        "processes": cores,
        "python": setting("python", shlex.quote(sys.executable)),
        "worker_extra_args": [
            *lifetime,
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            *setting("worker-extra-args", []),
        ],
        "security": credentials,
        "protocol": "tls://",
        "shared_temp_directory": scratch,
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | setting("scheduler-options", {}),
        "silence_logs": logging.CRITICAL,
    }
    return kind, jobs, options


class _Jobs:
    """Keeps the number of jobs up: one whose workers have all gone is cancelled and submitted anew."""

    def __init__(self, cluster: Any, count: int, say: Callable[[str], None]) -> None:
        self._cluster, self._count, self._say = cluster, count, say
        self._started: set[str] = set()

    def submit(self) -> None:
        try:
            self._cluster.scale(jobs=self._count)
            self._cluster.sync(lambda: self._cluster)
        except (RuntimeError, ValueError) as error:
            reason = str(error.__cause__ or error).rpartition("stderr:")[2].strip()[:500]
            raise RunError(f"the queue refused a job: {reason}") from None

    def tend(self, workers: set[str]) -> None:
        running = {
            job
            for job in self._cluster.worker_spec
            if job in workers or any(name.startswith(f"{job}-") for name in workers)
        }
        ended = self._started - running
        self._started = running
        if ended:
            self._say(f"{len(ended)} job(s) ended; submitting replacements.")
            for job in ended:
                del self._cluster.worker_spec[job]
            self.submit()


def batch_client(
    system: str, stack: contextlib.ExitStack, say: Callable[[str], None]
) -> tuple[Any, Callable[[set[str]], None]]:
    kind, count, options = cluster_options(system, stack.enter_context(tempfile.TemporaryDirectory(prefix="fastbms-")))
    command = kind.job_cls.submit_command.split()[0]
    if shutil.which(command) is None:
        raise InputError(
            f"--cluster {system}: `{command}` is not on this machine; start the sweep where you submit jobs"
        )
    try:
        cluster = stack.enter_context(kind(**options))
    except (ValueError, TypeError) as error:
        raise InputError(f"jobqueue.{system} in Dask's configuration: {error}") from None
    client, jobs = stack.enter_context(Client(cluster, set_as_default=False)), _Jobs(cluster, count, say)
    jobs.submit()
    say(f"Submitted {count} {system.upper()} job(s).")
    return client, jobs.tend
