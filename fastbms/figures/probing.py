"""Figures of what probing does: each string's trips in one trial, and what the extra cycles buy."""

import json
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastbms.arrays import Floats
from fastbms.figures.over_time import draw_line, time_scale
from fastbms.figures.rows import title
from fastbms.figures.style import MARKERS, colours, error_bars, legend, panels, wrapped
from fastbms.metrics import score_of
from fastbms.results.result import Result
from fastbms.results.statistics import mean_of
from fastbms.settings import Arm

_MOST_STRINGS = 9
_SHOWN_DAYS = 10


def steered_arms(result: Result) -> list[str]:
    """Those that send strings on trips, `calibrating` first."""
    arms = result.scenario.settings.arms
    return [name for kind in ("calibrating", "rota") for name, arm in arms.items() if arm.controller == kind]


def _passive_twin(result: Result, name: str) -> str:
    """The `linear` arm with the same feedback and forecast, or else the first arm."""
    arms = result.scenario.settings.arms
    twin = ("linear", arms[name].feedback, arms[name].forecast)
    same = (each for each, arm in arms.items() if (arm.controller, arm.feedback, arm.forecast) == twin)
    return next(same, result.arms[0])


def modules(result: Result, arm: str) -> Figure:
    """The first trial of one arm: each string's true SOC, its claimed sigma, and how well their total tracks."""
    scenario, settings, twin = result.scenario, result.scenario.settings, _passive_twin(result, arm)
    steps = min(settings.steps, max(round(24 * _SHOWN_DAYS / settings.step_hours), 200))
    scale, label = time_scale(steps * settings.step_hours)
    time, groups = np.arange(steps) * settings.step_hours * scale, settings.cells
    series = np.repeat([group.series for group in groups], [group.count for group in groups])
    energy = np.repeat([group.energy for group in groups], [group.size for group in groups])

    def traced(name: str) -> tuple[Floats, Floats, Floats]:
        soc, variance = (
            result.trace(name, each)[0, :steps] for each in ("soc", f"{settings.arms[name].feedback}/variance")
        )
        mean_soc, mean_variance = (
            np.add.reduceat(each, np.cumsum(series) - series, axis=1) / series for each in (soc, variance)
        )
        miss = (soc @ energy - settings.shares_reference * scenario.reference[:steps]) / settings.full_energy
        return 100 * mean_soc, 100 * np.sqrt(mean_variance), 100 * miss

    figure, axes = panels(3, 1, 1.6, sharex=True, height_ratios=(3, 2, 2))
    (socs, sigmas, total), (soc, sigma, stored) = axes[:, 0], traced(arm)
    drawn = np.unique(np.linspace(0, series.size - 1, _MOST_STRINGS).round().astype(int))
    for string, shade in zip(drawn, colours(list(map(str, drawn))).values(), strict=True):
        draw_line(socs, time, soc[:, string], color=shade, linewidth=0.8)
        draw_line(sigmas, time, sigma[:, string], color=shade, linewidth=0.8)
    keys = {"in colour: one module or string each": Line2D([], [], color="#0072B2", linewidth=0.8)}
    if twin != arm:
        _, their_sigma, their_stored = traced(twin)
        draw_line(sigmas, time, np.sqrt(np.mean(their_sigma**2, axis=1)), color="grey", dashes=(4, 2))
        draw_line(total, time, their_stored, color="grey", dashes=(4, 2))
        keys[wrapped(f"arm {twin}", 30)] = Line2D([], [], color="grey", dashes=(4, 2))
    draw_line(total, time, stored, color="k", linewidth=1)
    part = f", {drawn.size} of {series.size} strings" * (drawn.size < series.size)
    part += f", first {steps:,} of {settings.steps:,} steps" * (steps < settings.steps)
    socs.set(title=wrapped(f"{arm}, trial 0{part}: {title(result, [arm])}", 100), ylabel="true SOC (%)")
    sigmas.set(ylabel="claimed \u03c3\n(% SOC)", ylim=(0, None))
    total.set(xlabel=label, ylabel="total" + " less reference" * settings.shares_reference + "\n(% of full)")
    keys["whole pack"] = Line2D([], [], color="k", linewidth=1)
    if settings.shares_reference:
        keys["reference"] = total.axhline(0, color="k", linewidth=4.5, alpha=0.2, zorder=1.5)
        reach = max(np.ptp(soc) / 4, *np.abs(total.get_ylim()))  # on the scale of the trips above
        total.set_ylim(-reach, reach)
    legend(figure, keys)
    return figure


def same_but_for_arms(results: Sequence[Result]) -> list[list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in results:
        keys = result.scenario.to_dict() | {"arms": 0, "trials": 0, "keep": 0}
        groups.setdefault(json.dumps(keys, sort_keys=True), []).append(result)
    return list(groups.values())


def _setting(arm: Arm) -> tuple[float, str]:
    """The value that sets how much it probes, and its label."""
    if arm.controller == "rota":
        return arm.period, f"{arm.period:g} h"
    return arm.probing, f"{arm.probing:g}"


def probing(results: Sequence[Result], metrics: Sequence[str]) -> Figure:
    """Of runs that differ only in their arms: each metric against the cycles spent beyond those of `linear`.

    Arms that differ only in `probing` or `period_hours` are joined by a line.
    """
    lines: dict[str, dict[tuple[float, str], tuple[Result, str]]] = {}
    names: dict[str, str] = {}
    for result in results:
        for name, arm in result.scenario.settings.arms.items():
            line = names.setdefault(arm.model_dump_json(exclude={"probing", "period_hours"}), name)
            if list(names.values()).count(line) > 1:  # one name for unlike arms, as in a sweep over what it assumes
                line = names[next(reversed(names))] = f"{name} ({result.path.stem})"
            lines.setdefault(line, {}).setdefault(_setting(arm), (result, name))
    study = results[0].scenario.settings
    days = (study.steps - study.warm_up_steps) * study.step_hours / 24
    figure, axes = panels(1, len(metrics), 3.4)
    keys = {}
    for number, (line, shade) in enumerate(colours(list(lines)).items()):
        settings, points = zip(*sorted(lines[line].items(), key=lambda item: item[0]), strict=True)
        extra = [
            mean_of((each.values(arm, "cycles") - each.values(_passive_twin(each, arm), "cycles")) / days)
            for each, arm in points
        ]
        for metric, panel in zip(reversed(metrics), axes[0], strict=True):
            if all(metric in each.metrics(arm) for each, arm in points):
                found = [mean_of(score_of(metric).scale * each.values(arm, metric)) for each, arm in points]
                x, y = [each.value for each in extra], [each.value for each in found]
                keys[wrapped(line, 40)] = panel.errorbar(
                    x, y, error_bars(found), error_bars(extra), color=shade, marker=MARKERS[number % len(MARKERS)],
                    markerfacecolor="none", linestyle="-" if len(x) > 1 else "",
                )  # fmt: skip
                for (_, label), at in zip(settings if len(x) > 1 else (), zip(x, y, strict=True), strict=False):
                    panel.annotate(label, at, (4, 4), textcoords="offset points", color=shade, fontsize=7)
            panel.set(xlabel="cycles a day beyond those of linear", ylabel=score_of(metric).label)
    for panel in axes[0]:
        panel.set_ylim(bottom=min(0, panel.get_ylim()[0]))
    failed = sum(int(each.counts(arm)["failed_trials"]) for line in lines.values() for each, arm in line.values())
    axes[0, 0].set_title(wrapped(f"{results[0].scenario.name}: labels give probing, or the period", 56))
    axes[0, -1].set_title(f"{failed:,} failed trials left out" if failed else "", loc="right")
    legend(figure, keys)
    return figure
