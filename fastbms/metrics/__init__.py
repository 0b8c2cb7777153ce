"""What a trial is scored by. Results list the metrics in this order."""

from fastbms.metrics import (
    bounds,
    capacity_loss,
    cost,
    covariance_trace,
    cycles,
    errors,
    limit_breach,
    max_temperature,
    money,
    occupancy,
    overshoot,
    peak_reduction,
    power_band,
    reserve_shortfall,
    unserved,
    voltage_range,
)
from fastbms.metrics.base import Metric, Score
from fastbms.settings import Settings

METRICS: list[type[Metric]] = [
    cost.Cost,
    covariance_trace.CovarianceTrace,
    overshoot.Overshoot,
    money.Money,
    peak_reduction.PeakReduction,
    bounds.Bounds,
    reserve_shortfall.ReserveShortfall,
    unserved.Unserved,
    limit_breach.LimitBreach,
    cycles.Cycles,
    capacity_loss.CapacityLoss,
    max_temperature.MaxTemperature,
    errors.Errors,
    occupancy.Occupancy,
    power_band.PowerBand,
    voltage_range.VoltageRange,
]
SCORES = {name: score for metric in METRICS for name, score in metric.scores.items()}
OWN_SCORES: dict[str, Score] = {}  # users' metrics, as the last result that was read has them


def score_of(metric: str) -> Score:
    """Of any metric that a result holds, such as "cost" or "ekf_rmse"."""
    if metric in SCORES:
        return SCORES[metric]
    if metric in OWN_SCORES:
        return OWN_SCORES[metric]
    for ending, score in errors.ESTIMATOR_SCORES.items():
        if metric.endswith(ending):
            return score._replace(name=f"{metric.removesuffix(ending)} {score.name}")
    return Score(metric)


def lead_metric(settings: Settings) -> str:
    """What the owner of such a pack cares about first."""
    if settings.has_prices:
        return "net_value"
    if settings.reference.kind == "frequency":
        return "reserve_shortfall"
    if settings.reference.kind in ("peak-shaving", "profile", "synthetic-profile"):
        return "peak_reduction_kw"
    return "unserved_kwh" if settings.commanded else "cost"
