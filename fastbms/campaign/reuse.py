"""Whether stored trials came from the same scenario and the same code as this run's."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbms.errors import InputError
from fastbms.plugins.versions import Identity
from fastbms.records import Arrays
from fastbms.scenario.keys import flatten
from fastbms.scenario.schema import Settings


class Provenance(NamedTuple):
    """What a run was, as its result or its progress records it."""

    texts: Mapping[str, str]
    tables: Arrays

    def read(self, name: str) -> Any:
        return json.loads(self.texts[name])

    def own_code(self) -> dict[str, Identity]:
        return {name: Identity.parse(text) for name, text in self.read("plugins").items()}

    def keys(self) -> dict[str, Any]:
        """With the defaults of keys that its release did not have."""
        try:
            return flatten(Settings.model_validate(self.read("scenario")).model_dump(mode="json", exclude_none=True))
        except ValueError:
            return flatten(self.read("scenario"))


def _scenario_differences(there: Provenance, here: Provenance) -> list[str]:
    theirs, ours = there.keys(), here.keys()
    found = [
        f"{key} is {json.dumps(theirs.get(key))[:80]} there and {json.dumps(ours.get(key))[:80]} here".replace(
            "null", "not set"
        )
        for key in {**ours, **theirs}
        if key != "trials" and theirs.get(key) != ours.get(key) and {} not in (theirs.get(key), ours.get(key))
    ]
    if not found and list(theirs) != list(ours):
        found.append("the arms, or what they assume, are in another order")
    changed = {
        "OCV" if "/ocv/" in path else path.rpartition("/")[2]
        for path in {*there.tables, *here.tables}
        if not np.array_equal(here.tables.get(path, []), there.tables.get(path, []))
    }
    return found or [f"the {name} data differs" for name in sorted(changed)]


def _code_differences(there: Provenance, here: Provenance, extending: bool) -> list[str]:
    """A finished file from another release stands as that release's answer, but gets no new trials."""
    theirs, ours = there.own_code(), here.own_code()
    found = [
        f"the code of {name!r}, or its version, has changed"
        for name in {**ours, **theirs}
        if name not in theirs or name not in ours or ours[name].contradicts(theirs[name])
    ]
    before, now = there.read("versions"), here.read("versions")
    if before["fastbms"] != now["fastbms"]:
        found += [
            f"fastbms is {before['fastbms']} there and {now['fastbms']} here, and only that release can add to it"
        ] * extending
    elif before.get("kernels") != now["kernels"]:
        found.append("the source of fastbms's kernels has changed")
    return found


def require_same(path: Path, there: Provenance, here: Provenance, extending: bool) -> None:
    for origin, found in (
        ("another scenario", _scenario_differences(there, here)),
        ("other code", _code_differences(there, here, extending)),
    ):
        if found:
            more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
            raise InputError(f"{path} is from {origin}: {'; '.join(found[:5])}{more}")


def unvouched(there: Provenance, here: Provenance) -> list[str]:
    """The user's code that looks the same, but may have read something else."""
    theirs = there.own_code()
    return [name for name, ours in here.own_code().items() if not all(ours) or ours != theirs.get(name)]
