"""The file names of a sweep."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from fastbms.scenario.scenario import Scenario


def point_paths(folder: Path, scenarios: Sequence[Scenario]) -> list[Path]:
    """Named by their values, so that a file keeps its name when the grid grows."""

    def stem(scenario: Scenario, marked: bool) -> str:
        written = "_".join([scenario.name, *(f"{key}={value}" for key, value in scenario.point.items())])
        safe = re.sub(r"[^\w.=+-]+", "_", written).strip("._-")
        if safe == written and len(safe.encode()) <= 150 and not marked:
            return safe
        digest = hashlib.sha256(json.dumps(dict(scenario.point), default=str).encode()).hexdigest()[:8]
        return f"{safe.encode()[:140].decode(errors='ignore')}-{digest}"

    stems = [stem(scenario, False) for scenario in scenarios]
    uses = Counter(name.lower() for name in stems)  # some file systems ignore case
    return [
        folder / f"{stem(scenario, uses[name.lower()] > 1)}.h5" for scenario, name in zip(scenarios, stems, strict=True)
    ]
