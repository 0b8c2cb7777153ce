"""Tells one version of a user's own code from another.

No inspection can see all that code reads, so stored trials are reused only for code that vouches for itself: it has a
`version`, which its author changes with anything that it depends on, and both that and its source are as they were.
"""

import ast
import functools
import hashlib
import inspect
import pickle
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from fastbms.plugins.c_library import Firmware
from fastbms.protocols import OWN_METRIC, OWN_PLANT, Plugins
from fastbms.scenario.scenario import Scenario


class Identity(NamedTuple):
    """Empty where it is not known."""

    version: str
    source: str  # a digest

    def __str__(self) -> str:
        return f"source {self.source}; version {self.version}"

    @classmethod
    def parse(cls, text: str) -> "Identity":
        """What earlier releases stored says nothing of either."""
        source, found, version = text.removeprefix("source ").partition("; version ")
        return cls(version, source) if found else cls("", "")

    def contradicts(self, other: "Identity") -> bool:
        """`other` is the stored one. Code without a version may not take the place of code that had one."""
        changed = any(ours and theirs and ours != theirs for ours, theirs in zip(self, other, strict=True))
        return changed or bool(other.version and not self.version)


def _syntax(code: Any) -> bytes:
    """Without comments and layout."""
    text = textwrap.dedent(inspect.getsource(code))
    try:
        return ast.unparse(ast.parse(text)).encode()
    except SyntaxError:  # a lambda's lines need not be a whole statement
        return text.encode()


def _class_sources(kind: type) -> list[bytes]:
    try:
        return [_syntax(kind)]
    except (OSError, TypeError):  # a notebook keeps the source of functions, but not that of classes
        members = [(name, member) for name, member in vars(kind).items() if not name.startswith("_")]
        methods = [_syntax(member) for member in vars(kind).values() if inspect.isfunction(member)]
        return methods + [repr(each).encode() for each in members if isinstance(each[1], int | float | str | tuple)]


def _sources(factory: Any) -> Iterator[bytes]:
    """Of a function, or of a class and its bases; and the values that functools.partial binds."""
    if isinstance(factory, Firmware):
        yield factory.library
    elif isinstance(factory, functools.partial):
        yield pickle.dumps((factory.args, factory.keywords), protocol=4)
        yield from _sources(factory.func)
    elif inspect.isroutine(factory):
        yield _syntax(factory)
    else:
        for kind in (factory if inspect.isclass(factory) else type(factory)).__mro__:
            if kind.__module__.partition(".")[0] not in ("builtins", "abc", "typing", "fastbms"):
                yield from _class_sources(kind)


def _versions(factory: Any) -> Iterator[Any]:
    """None for each piece of code without one of its own: a base class cannot vouch for what is built on it."""
    if isinstance(factory, Firmware):  # the library holds all that it runs
        yield "C"
    elif isinstance(factory, functools.partial):
        yield from [factory.version] if hasattr(factory, "version") else _versions(factory.func)
        for bound in (*factory.args, *factory.keywords.values()):
            if inspect.isclass(bound) or inspect.isfunction(bound):
                yield from _versions(bound)
    elif inspect.isclass(factory):
        yield vars(factory).get("version")
    else:
        yield getattr(factory, "version", None)


def identity(factories: list[Any]) -> Identity:
    versions = [version for factory in factories for version in _versions(factory)]
    try:
        source = hashlib.sha256(b"\0".join(part for each in factories for part in _sources(each))).hexdigest()[:16]
    except (OSError, TypeError, AttributeError, pickle.PicklingError):
        source = ""
    return Identity("" if any(each is None for each in versions) else ", ".join(map(repr, versions)), source)


def used_plugins(scenario: Scenario, plugins: Plugins) -> dict[str, list[Any]]:
    """By name. A controller and an estimator may share one."""
    arms, used = scenario.settings.arms.values(), dict[str, list[Any]]()
    controllers = {arm.controller for arm in arms}
    estimators = {name for arm in arms for name in scenario.settings.estimators_of(arm)}
    for names, factories in ((controllers, plugins.controllers), (estimators, plugins.estimators)):
        for name in sorted(names & factories.keys()):
            used.setdefault(name, []).append(factories[name])
    used |= {OWN_METRIC + name: [factory] for name, factory in plugins.metrics.items()}
    return used | ({} if plugins.plant is None else {OWN_PLANT: [plugins.plant]})


def plugin_digests(scenario: Scenario, plugins: Plugins) -> dict[str, str]:
    return {name: str(identity(found)) for name, found in used_plugins(scenario, plugins).items()}
