"""The kinds of processor that a run used. The last bits of a trial depend on them, and on their outside solver."""

import functools
import json
import platform
from collections.abc import Iterable, Mapping
from typing import Any

Processor = dict[str, Any]


@functools.cache
def this_processor() -> Processor:
    """As the kernels are compiled for it. It names no host, so all machines of one kind give the same."""
    from numba.core.registry import cpu_target

    from fastbms.qp.installed import outside_package

    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    on_x86 = triple.startswith(("x86", "i386", "i686"))  # the other 64-bit families always fuse
    fused = not on_x86 or bool({"+fma", "+fma4"} & set(features.split(",")))
    family = triple.partition("-")[0]
    return {"system": platform.system(), "name": f"{family} {name}", "fma": fused, "solver": outside_package()}


def processors_in(texts: Mapping[str, str]) -> list[Processor]:
    """Older releases recorded none."""
    return json.loads(texts.get("versions", "{}")).get("processors", [])


def with_processors(texts: Mapping[str, str], more: Iterable[Processor]) -> dict[str, str]:
    """Each kind once and in a fixed order, so that neither the number of workers nor their timing shows."""
    kinds = {json.dumps(each): each for each in (*processors_in(texts), *more)}
    versions = json.loads(texts["versions"]) | {"processors": [kinds[key] for key in sorted(kinds)]}
    return {**texts, "versions": json.dumps(versions)}
