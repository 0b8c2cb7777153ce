"""What the commands share: error handling and scenario options."""

import _thread
import atexit
import contextlib
import functools
import gc
import io
import math
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TYPE_CHECKING, Any

import click

from fastbms.campaign.clusters.interrupts import STOP_SIGNALS
from fastbms.errors import InputError, RunError

if TYPE_CHECKING:
    from fastbms.protocols import Plugins

_RESUMING = ("run", "sweep", "stress", "tail", "sensitivity")
_ECHO_SECONDS = 2.0  # a shell, `make` or `timeout` passes on a signal that has already arrived
_RETRY_SECONDS = 0.01


def _called_by_llvm(frame: FrameType | None) -> bool:
    """An exception there is dropped, and so is the code that LLVM was handing over."""
    return any(each.f_code.co_name.startswith("_raw_object_cache") for each, _ in traceback.walk_stack(frame))


@contextlib.contextmanager
def _stopping_in_order() -> Iterator[None]:
    """A kill or a dropped login acts as Ctrl-C, so that workers and jobs are stopped. `nohup` still works."""
    interrupted, received, report = -math.inf, 0, sys.unraisablehook

    def try_again() -> None:
        timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [received])
        stack.callback(timer.cancel)
        timer.start()

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal interrupted, received
        if time.monotonic() - interrupted > _ECHO_SECONDS:
            received = number
            if _called_by_llvm(frame):
                return try_again()
            interrupted = time.monotonic()
            raise KeyboardInterrupt

    def dropped(error: "sys.UnraisableHookArgs") -> None:
        """Python drops what a finaliser or a callback from C raises, and the command would carry on."""
        nonlocal interrupted
        if not (received and error.exc_type is KeyboardInterrupt):
            return report(error)
        try_again()
        interrupted = -math.inf

    with contextlib.ExitStack() as stack:
        stack.callback(setattr, sys, "unraisablehook", report)
        sys.unraisablehook = dropped
        for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield


def _free_solvers() -> None:
    """ProxSuite reports those that are left in reference cycles at the exit as leaks."""
    if "proxsuite" in sys.modules:
        gc.collect()


class Command(click.Command):
    """Turns the project's errors into a short message and an exit code."""

    def invoke(self, context: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        atexit.unregister(_free_solvers)
        atexit.register(_free_solvers)
        with _stopping_in_order():
            try:
                return super().invoke(context)
            except (InputError, RunError) as error:
                say(f"error: {error}")
                context.exit(2 if isinstance(error, InputError) else 1)
            except KeyboardInterrupt:
                advice = (
                    " The same command carries on from here."
                    if context.params.get("out") and self.name in _RESUMING
                    else ""
                )
                with contextlib.suppress(OSError):  # the terminal may have gone
                    say(f"\nInterrupted.{advice}")
                context.exit(130)


command = functools.partial(click.command, cls=Command, context_settings={"help_option_names": ["-h", "--help"]})


def say(message: str) -> None:
    click.echo(message, err=True)


def flag_name(option: str) -> str:
    return "--" + option.replace("_", "-")


def options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda function: functools.reduce(lambda inner, decorator: decorator(inner), reversed(decorators), function)


scenario_options = options(
    click.argument("scenario", default="paper"),
    click.option("--trials", type=int, help="Trials per arm."),
    click.option("--seed", type=int, help="Seed of the noise."),
    click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set a dotted key to a TOML value."),
)


placement_options = options(
    click.option(
        "--workers", type=click.IntRange(1, 4096), help="Local workers; 1 runs in this process.  [default: all cores]"
    ),
    click.option("--scheduler", metavar="ADDRESS", help="A running Dask scheduler, or its scheduler file."),
    click.option(
        "--cluster",
        type=click.Choice(["slurm", "pbs", "sge", "lsf"], case_sensitive=False),
        help="Submit workers to this queue.",
    ),
)
requirement_option = click.option(
    "--require", multiple=True, metavar='"METRIC<X"', help='Such as "feedback_max_error<5%". Repeated, all must hold.'
)
plugin_option = click.option(
    "--plugin", "plugin_files", multiple=True, metavar="NAME=FILE",
    help="Your own code, as NAME=FILE.py:Class, NAME=FILE.c or NAME=LIBRARY; repeat it for more.",
)  # fmt: skip


def plugins_from(plugin_files: tuple[str, ...]) -> "Plugins":
    """The value of `plugin_option`. The result's `keywords` pass it on to a function of the API."""
    from fastbms.plugins.loading import load_plugins

    return load_plugins(plugin_files)


def _assignment(text: str) -> tuple[str, Any]:
    from fastbms.scenario.keys import parse_assignment
    from fastbms.scenario.sources import check_extent

    try:
        key, value = parse_assignment(text)
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError(f"--set {text[:40]}...: this value is too long or too deeply nested") from None
    if any("\ud800" <= letter <= "\udfff" for letter in text):
        raise InputError(f"--set {text}: this is not UTF-8 text; rename the file, or set your terminal to UTF-8")
    check_extent({key: value}, "--set")
    return key, value


def overrides(assignments: tuple[str, ...], trials: int | None, seed: int | None) -> dict[str, Any]:
    flags = {key: value for key, value in (("trials", trials), ("seed", seed)) if value is not None}
    return dict(map(_assignment, assignments)) | flags
