"""Job scripts for SLURM, PBS, SGE and LSF, written by dask-jobqueue from Dask's own configuration."""

import logging
import shlex
import sys
import warnings
from typing import Any

import dask.config
from distributed import Security

from fastbms.campaign.clusters import interrupts
from fastbms.campaign.clusters.walltime import walltime_seconds, walltime_text
from fastbms.errors import InputError

# dask-jobqueue still honours these older names, where the newer key is empty.
_FORMER_KEYS = {
    "job-script-prologue": "env-extra",
    "worker-extra-args": "extra",
    "job-extra-directives": "job-extra",
    "job-directives-skip": "header-skip",
}


def setting(system: str, key: str, default: Any = None) -> Any:
    """Without a default it is required."""
    value = dask.config.get(f"jobqueue.{system}.{key}", None)
    if value is None and default is None:
        variable = f"DASK_JOBQUEUE__{system}__{key}".upper()
        raise InputError(f"jobqueue.{system}.{key} is not set; put it in ~/.config/dask/jobqueue.yaml or in {variable}")
    return default if value is None else value


def _lines(system: str, key: str) -> list[str]:
    """A setting that is a list, under either of its names. One line may stand for a list of one."""
    value = setting(system, key, []) or setting(system, _FORMER_KEYS[key], [])
    return [str(line) for line in (value if isinstance(value, list | tuple | set) else [value]) if line is not None]


def _cluster_class(base: Any, credentials: Security) -> Any:
    """Its jobs carry their TLS credentials in their script, where dask-jobqueue would need a shared folder."""
    pem, system = credentials.get_tls_config_for_role("worker"), base.job_cls.config_name
    names = {"ca_file": "CA_FILE", "cert": "WORKER__CERT", "key": "WORKER__KEY"}
    exports = [f"export DASK_DISTRIBUTED__COMM__TLS__{name}={shlex.quote(pem[part])}" for part, name in names.items()]
    exports.append("export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True")

    class Job(base.job_cls):
        def __init__(self, scheduler: Any = None, name: Any = None, security: Any = None, **options: Any) -> None:
            prologue = [*_lines(system, "job-script-prologue"), *exports]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* has been renamed to ", FutureWarning)  # it calls them ignored
                super().__init__(scheduler, name, job_script_prologue=prologue, **options)

    class Cluster(base):
        job_cls = Job

        def _get_worker_security(self, security: Any) -> None:
            """Writes no key to disk."""

        def job(self, name: str) -> Any:
            return Job(self.scheduler.contact_address or self.scheduler.address, name, **self.new_spec["options"])

    return Cluster


def _sge_directives(cores: int) -> list[str]:
    """SGE may ignore the shebang, and gives a job one core unless it asks for a parallel environment."""
    own = _lines("sge", "job-extra-directives")
    needed = ["-S /bin/bash"] + [f"-pe {setting('sge', 'parallel-environment', 'smp')} {cores}"] * (cores > 1)
    given = {word for directive in own for word in directive.split()} | set(_lines("sge", "job-directives-skip"))
    return [directive for directive in needed if directive.split()[0] not in given] + own


def cluster_options(system: str) -> tuple[Any, int, dict[str, Any]]:
    """The cluster class, the number of jobs and the class's arguments."""
    try:
        with interrupts.deferred():  # this also takes back Ctrl-C, which dask-jobqueue turns into a silent success
            import dask_jobqueue

        credentials = Security.temporary()
    except ImportError as error:
        raise InputError(
            f"--cluster needs the `cluster` extra of fastbms: pip install dask-jobqueue cryptography ({error})"
        ) from None

    cores, jobs, _ = setting(system, "cores"), setting(system, "jobs", 1), setting(system, "memory")
    if not all(type(count) is int and count > 0 for count in (cores, jobs)):
        raise InputError(f"jobqueue.{system}.cores and .jobs must be whole numbers from 1 (got {cores!r} and {jobs!r})")
    # Workers leave in good order before the queue kills them, a little apart, and new jobs take their place.
    walltime = walltime_seconds(system, setting(system, "walltime"))
    margin = min(max(0.1 * walltime, 20), 600, 0.5 * walltime)
    lifetime = ["--lifetime", f"{walltime - margin:.0f}s", "--lifetime-stagger", f"{margin / 4:.0f}s"]
    no_dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options = {
        "processes": cores,
        "walltime": walltime_text(system, walltime),
        "python": setting(system, "python", shlex.quote(sys.executable)),
        "worker_extra_args": [*lifetime, *no_dashboard, *_lines(system, "worker-extra-args")],
        "job_extra_directives": _sge_directives(cores) if system == "sge" else _lines(system, "job-extra-directives"),
        "job_directives_skip": _lines(system, "job-directives-skip"),
        "security": credentials,
        "protocol": "tls://",
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | setting(system, "scheduler-options", {}),
        "silence_logs": logging.CRITICAL,
    }
    return _cluster_class(getattr(dask_jobqueue, f"{system.upper()}Cluster"), credentials), jobs, options
