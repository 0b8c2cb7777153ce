"""What the commands share: error handling and scenario options."""

import functools
import io
import signal
import sys
from collections.abc import Callable
from typing import Any

import click

from fastbms.errors import InputError, RunError


class Command(click.Command):
    """Turns the project's errors into a short message and an exit code."""

    def invoke(self, context: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop workers and jobs in order
        try:
            return super().invoke(context)
        except (InputError, RunError) as error:
            say(f"error: {error}")
            context.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            say("\nInterrupted." + (" The same command carries on from here." if self.name in ("run", "sweep") else ""))
            context.exit(130)
        finally:
            signal.signal(signal.SIGTERM, previous)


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


def overrides(assignments: tuple[str, ...], trials: int | None, seed: int | None) -> dict[str, Any]:
    from fastbms.scenario.keys import parse_assignment

    flags = {key: value for key, value in (("trials", trials), ("seed", seed)) if value is not None}
    return dict(map(parse_assignment, assignments)) | flags
