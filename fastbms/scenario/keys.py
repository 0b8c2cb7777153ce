"""Dotted keys, as `--set` and [sweep] use them."""

import copy
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from fastbms.errors import InputError

_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|\[(\d+|\*)\]|([^.\[\]"']+?))\s*(?:\.(?=.)|(?=\[)|$)""")


def split_key(key: str) -> tuple[str, ...]:
    """`cells.0.count` and `cells[0].count` are the same key. Quotes keep a name with dots together."""
    parts: list[str] = []
    at = 0
    while at < len(key) or not parts:
        match = _PART.match(key, at)
        if match is None:
            raise InputError(f"{key!r} is not a key; write one like noise.process_variance or cells.0.capacity_ah")
        parts.append(next(part for part in match.groups() if part is not None))
        at = match.end()
    if _is_assumption(parts):  # quoted or not, what follows `assumes` is a dotted key
        return (*parts[:3], *(piece for part in parts[3:] for piece in split_key(part)))
    return tuple(parts)


def _is_assumption(parts: Sequence[str]) -> bool:
    return len(parts) > 3 and parts[0] == "arms" and parts[2] == "assumes"


def _dotted(table: Mapping[Any, Any], prefix: tuple[str, ...] = ()) -> dict[str, Any]:
    """Nested tables as one table of dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        parts = prefix + split_key(str(key))
        flat |= _dotted(value, parts) if isinstance(value, dict) else {join_key(parts): value}
    return flat


def _flatten_assumptions(data: dict[str, Any]) -> None:
    for arm in data["arms"].values() if isinstance(data.get("arms"), dict) else ():
        if isinstance(arm, dict) and isinstance(arm.get("assumes"), dict):
            arm["assumes"] = _dotted(arm["assumes"])


def join_key(parts: tuple[Any, ...]) -> str:
    return ".".join(
        json.dumps(part, ensure_ascii=False) if re.search(r"[.\[\]\s]", str(part)) else str(part) for part in parts
    )


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE with a TOML value. A bare word is text, since shells strip quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write it as KEY=VALUE, such as noise.process_variance=0.01")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def _assign(node: Any, parts: tuple[str, ...], value: Any, key: str, last: bool) -> None:
    """Set the value at `parts` below `node`, making tables on the way. `last` moves it to the end of its table."""
    head, rest = parts[0], parts[1:]
    places: list[Any] = [head]
    if isinstance(node, list):
        if head != "*" and not (head.isdecimal() and int(head) < len(node)):
            raise InputError(f"{key}: in place of {head!r}, give a position from 0 to {len(node) - 1}, or * for all")
        places = list(range(len(node))) if head == "*" else [int(head)]
    elif not isinstance(node, dict):
        raise InputError(f"{key}: there is no key {head!r}, since what comes before it is a single value")
    elif head == "*":
        places = list(node)
    for place in places:
        if rest:
            _assign(node[place] if isinstance(node, list) else node.setdefault(place, {}), rest, value, key, last)
        else:
            if last and isinstance(node, dict):
                node.pop(place, None)
            node[place] = copy.deepcopy(value)


def with_values(data: Mapping[str, Any], values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with these keys set. A table that the data lacks starts from `defaults`."""
    changed = copy.deepcopy(dict(data))
    _flatten_assumptions(changed)
    for key, value in values.items():
        parts = split_key(key)
        if assumption := _is_assumption(parts):  # these apply in order, so the newest goes last
            parts = (*parts[:3], join_key(parts[3:]))
        if parts[0] in defaults:
            changed.setdefault(parts[0], copy.deepcopy(defaults[parts[0]]))
        _assign(changed, parts, value, key, last=assumption)
        _flatten_assumptions(changed)
    return changed


def flatten(node: Any, prefix: tuple[Any, ...] = ()) -> dict[str, Any]:
    """Every leaf by its dotted key. A list of plain values is one leaf."""
    if isinstance(node, dict):
        children = list(node.items())
    elif isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        children = list(enumerate(node))
    else:
        return {join_key(prefix): node}
    return {key: leaf for name, child in children for key, leaf in flatten(child, (*prefix, name)).items()}
