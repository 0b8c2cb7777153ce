"""Which values per trial a result holds, where the scenario's `keep` names them."""

from collections.abc import Iterable

from fastbms.metrics.bounds import BOUND_OF
from fastbms.settings import Arm, Settings

# The comparison and its warnings are made of these, so no result goes without them.
HEADLINE_METRICS = (
    "net_value",
    "revenue",
    "cost",
    "peak_reduction_kw",
    "reserve_shortfall",
    "unserved_kwh",
    "limit_breach",
    "capacity_loss",
    "max_temperature_c",
    "feedback_rmse",
    "feedback_coverage",
)


def kept_metrics(settings: Settings, arm: Arm, names: Iterable[str], own: Iterable[str]) -> list[str]:
    """Of `names`. The feedback's errors go by two names, and either keeps both. The user's `own` always stay."""
    if settings.keep is None:
        return list(names)

    def plain(name: str) -> str:
        return arm.feedback + name.removeprefix("feedback") if name.startswith("feedback_") else name

    wanted = set(map(plain, [*settings.keep, *HEADLINE_METRICS, *BOUND_OF.values(), *own]))
    return [name for name in names if plain(name) in wanted]
