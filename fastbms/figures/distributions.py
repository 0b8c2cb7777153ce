"""Figures of how values are spread: over trials, and over the SOC range."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fastbms.arrays import Floats
from fastbms.figures.rows import Looks, Row, family, row_height
from fastbms.figures.style import legend, panels, wrapped
from fastbms.metrics import score_of
from fastbms.results.result import Result

_MOST_GROUPS = 6


def _values(result: Result, arm: str, metric: str) -> Floats:
    values = result.values(arm, metric) if metric in result.metrics(arm) else np.zeros(0)
    return score_of(metric).scale * values[np.isfinite(values)]


def _bins(results: Sequence[Result], metric: str) -> Floats:
    """An arm whose values are all zero, as the error of one that is fed the truth, does not stretch them."""
    samples = [_values(result, arm, metric) for result in results for arm in result.arms]
    ends = np.ravel([np.quantile(values, [0.0005, 0.999]) for values in samples if values.any()])
    count = int(np.clip(2 * np.sqrt(min(result.trials for result in results)), 10, 70))
    return np.histogram_bin_edges(ends if ends.size and np.ptp(ends) > 1e-9 * np.abs(ends).max() else ends[:1], count)


def histograms(rows: Sequence[Row], metrics: Sequence[str]) -> Figure:
    """A column for each metric. Only the arms of a run, and the points of a sweep, share bins."""
    looks, families = Looks(rows), [family(row.result) for row in rows]
    figure, axes = panels(len(rows), len(metrics), row_height(rows, 2.6, 1.6))
    for metric, column in zip(metrics, axes.T, strict=True):
        related = {kin: {row.result for row in rows if family(row.result) == kin} for kin in families}
        bins_of = {kin: _bins(list(results), metric) for kin, results in related.items()}
        for row, panel, kin, below in zip(rows, column, families, [*families[1:], None], strict=True):
            bins, baseline = bins_of[kin], row.result.arms[0]
            for arm in dict.fromkeys([baseline] * row.alone + row.arms):
                if not (values := _values(row.result, arm, metric)).any():
                    if row.arms == [arm]:
                        text = "zero in every trial" if values.size else "no values"
                        panel.text(0.03, 0.5, text, transform=panel.transAxes, color=looks.colour[arm])
                    continue
                share = 100 * np.histogram(values.clip(bins[0], bins[-1]), bins)[0] / values.size
                if arm not in row.arms:
                    panel.stairs(share, bins, color="0.85", fill=True)
                    continue
                panel.stairs(share, bins, color=looks.colour[arm], fill=True, alpha=0.3 / len(row.arms))
                panel.plot(np.repeat(bins, 2), np.pad(np.repeat(share, 2), 1), **looks.line(arm))
                size = 9 - 2.5 * row.arms.index(arm)
                panel.plot(values.mean(), 0, "^", color=looks.colour[arm], markersize=size, clip_on=False)
            if len(row.arms) > 1 and not any(_values(row.result, arm, metric).size for arm in row.arms):
                panel.text(0.03, 0.5, "no values", transform=panel.transAxes, color="grey")
            panel.set(ylabel="% of trials", ylim=(0, None), xlim=(1.5 * bins[0] - 0.5 * bins[1], bins[-1]))
            if metric == metrics[0]:
                panel.set_title(wrapped(row.title, 60))
            if kin == below:
                panel.tick_params(labelbottom=False)
            else:
                panel.set_xlabel(wrapped(score_of(metric).label))
    extra = {"mean": Line2D([], [], color="grey", marker="^", linestyle="")}
    baselines = {f"baseline, {row.result.arms[0]}": Patch(color="0.85") for row in rows if row.alone}
    legend(figure, looks.keys() | baselines | extra)
    return figure


def _groups_by_curve(result: Result) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for index, curve in enumerate(result.scenario.curves):
        groups.setdefault(curve, []).append(index)
    return list(groups.values())


def occupancy(rows: Sequence[Row]) -> Figure:
    """A column for each OCV curve, with the time that its cells spend at each SOC."""
    looks, soc = Looks(rows), np.linspace(0, 1, 500)
    columns = min(max(len(_groups_by_curve(row.result)) for row in rows), _MOST_GROUPS)
    figure, axes = panels(len(rows), columns, row_height(rows, 2.3, 2.1))
    for row, line in zip(rows, axes, strict=True):
        result, cells, kinds = row.result, row.result.scenario.settings.cells, _groups_by_curve(row.result)
        for panel, groups in zip(line, kinds, strict=False):
            for arm in row.arms:
                weights = [cells[group].size for group in groups]
                share = 100 * np.average(result.occupancy(arm)[groups], axis=0, weights=weights)
                panel.step(np.linspace(0, 100, share.size + 1), np.append(share[0], share), **looks.line(arm))
            ocv = cells[groups[0]].ocv
            name = ocv if isinstance(ocv, str) else f"cell group {groups[0]}"
            panel.set(xlabel=wrapped(f"SOC of {name} (%)", 34), xlim=(0, 100), ylim=(0, None))
            if panel is line[0]:
                panel.set_ylabel("% of time")
                cut = f"; first {columns} of {len(kinds)} curves" if len(kinds) > columns else ""
                panel.set_title(wrapped(row.title + cut, 100))
            voltage = panel.twinx()
            voltage.plot(100 * soc, result.scenario.curves[groups[0]](soc), "k", linewidth=1)
            voltage.spines.right.set_visible(True)
            voltage.set_ylabel("OCV (V)" if groups is kinds[:columns][-1] else "")
        for panel in line[len(kinds) :]:
            panel.set_axis_off()
    legend(figure, looks.keys() | {"OCV": Line2D([], [], color="k", linewidth=1)})
    return figure
