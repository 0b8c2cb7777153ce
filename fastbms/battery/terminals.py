"""A pack as its converters see it: what each string may carry over one step, and at what voltage.

Over a step, a string's mean voltage is taken as a line in its current, V = volts + ohms I. The plant works it out from
the true cells, and the policy from its estimates, with the same kernels.
"""

from typing import NamedTuple

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.circuit import circuit_elements
from fastbms.battery.energy import soc_range
from fastbms.battery.pack import Pack, per_string
from fastbms.battery.power import compiled_grid_factor, power_scales
from fastbms.compiled.jit import fixed_types, inline, kernel
from fastbms.compiled.lanes import fill, read, write
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import WIDTH, Vector, anywhere, splat, where

_SMALL_MOVE = 0.002  # of SOC in a step; up to this, the OCV along it is close enough to its tangent
_MOST_ITERATIONS = 101


class Strings(NamedTuple):
    """One value per string."""

    current_min: Floats
    current_max: Floats
    soc_low: Floats
    soc_high: Floats
    volts_low: Floats
    volts_high: Floats
    rc_left_at_end: Floats  # the share of the RC voltage that outlasts the step
    rc_left_in_mean: Floats
    ohms_at_end: Floats
    ohms_in_mean: Floats
    discharge_share: Floats  # of the current that the gain would give for a change in SOC
    power_scale: Floats
    converter_efficiency: Floats


class Rows(NamedTuple):
    """The cells that are looked at. String s has rows first[s] to first[s + 1]. The rest are [rows, trials]."""

    first: Integers
    weight: Floats  # [rows]: for how many cells each counts in the string's voltage
    soc: Floats
    ocv: Floats
    slope: Floats
    rc: Floats
    hysteresis: Floats
    gain: Floats
    resistance_factor: Floats


class Offer(NamedTuple):
    """[strings, trials] each. Zero always lies between `low` and `high`."""

    low: Floats
    high: Floats
    volts: Floats
    ohms: Floats


@kernel
def _survey(strings: Strings, rows: Rows, tangent: float, offer: Offer) -> None:
    """The tightest of each cell's limits: on its SOC after the step, and on its voltage at the present OCV.

    The SOC limits include where the OCV itself meets a voltage limit. So a voltage passes its limit by no more than
    the OCV moves in the step, and the next step takes that back.
    """
    for s in range(len(offer.low)):
        low, high, volts, ohms = offer.low[s], offer.high[s], offer.volts[s], offer.ohms[s]
        soc_low, soc_high, share = strings.soc_low[s], strings.soc_high[s], strings.discharge_share[s]
        volts_low, volts_high, left = strings.volts_low[s], strings.volts_high[s], strings.rc_left_at_end[s]
        at_end, in_mean, mean_left = (
            larger(strings.ohms_at_end[s], 1e-12),
            strings.ohms_in_mean[s],
            strings.rc_left_in_mean[s],
        )
        fill(low, strings.current_min[s])
        fill(high, strings.current_max[s])
        fill(volts, 0.0)
        fill(ohms, 0.0)
        for row in range(rows.first[s], rows.first[s + 1]):
            weight, soc, ocv, rc, gain = rows.weight[row], rows.soc[row], rows.ocv[row], rows.rc[row], rows.gain[row]
            factor, hysteresis, slope = rows.resistance_factor[row], rows.hysteresis[row], rows.slope[row]
            for lane in range(low.size):
                per_soc, per_volt, rest = 1.0 / gain[lane], 1.0 / (at_end * factor[lane]), ocv[lane] + left * rc[lane]
                high[lane] = smaller(
                    high[lane], smaller((soc_high - soc[lane]) * per_soc, (volts_high - rest) * per_volt)
                )
                down = larger((soc_low - soc[lane]) * per_soc * share, (volts_low - rest) * per_volt)
                low[lane] = larger(low[lane], down)
            for lane in range(low.size):
                volts[lane] += weight * (ocv[lane] + mean_left * rc[lane] + hysteresis[lane])
                ohms[lane] += weight * (in_mean * factor[lane] + tangent * slope[lane] * gain[lane])
        for lane in range(low.size):
            most_power = -0.5 * volts[lane] / larger(ohms[lane], 1e-300)  # a larger current would give less
            low[lane], high[lane] = smaller(larger(low[lane], most_power), 0.0), larger(high[lane], 0.0)


@inline
def _grid_power(strings: Strings, offer: Offer, s: int, lane: int, current: Vector) -> tuple[Vector, Vector]:
    """What a string takes from the grid, and the slope of that in its current."""
    efficiency, volts, drop = (
        strings.converter_efficiency[s],
        read(offer.volts[s], lane),
        read(offer.ohms[s], lane) * current,
    )
    factor = where(current > 0.0, compiled_grid_factor(True, efficiency), compiled_grid_factor(False, efficiency))
    scale = strings.power_scale[s] * factor
    return scale * current * (volts + drop), scale * (volts + 2.0 * drop)


@inline
def _total(
    strings: Strings, offer: Offer, preferred: Floats, by_power: bool, lane: int, shift: Vector, currents: Floats
) -> tuple[Vector, Vector]:
    """The pack's power or current after this shift, and its slope in the shift. Leaves each string's in `currents`."""
    total = rate = splat(0.0)
    for s in range(len(preferred)):
        low, high = read(offer.low[s], lane), read(offer.high[s], lane)
        span = strings.current_max[s] - strings.current_min[s]
        current = clip(clip(read(preferred[s], lane), low, high) + shift * span, low, high)
        value, slope = _grid_power(strings, offer, s, lane, current) if by_power else (current, splat(1.0))
        total += value
        rate += where((low < current) & (current < high), slope * span, 0.0)
        write(currents[s], lane, current)
    return total, rate


@kernel
def _share(
    strings: Strings, offer: Offer, preferred: Floats, by_power: bool, command: Floats, current: Floats, missed: Floats
) -> None:
    """Shift every string's preferred current by one share of its range, within its limits, to meet the command.

    The total rises with the shift, so Newton's method runs inside a bracket that always holds the answer.
    `missed` is the command less the nearest that the limits allow, and otherwise exactly zero.
    """
    for lane in range(0, command.size, WIDTH):
        wanted, below, above = read(command, lane), splat(-1.0), splat(1.0)
        least = _total(strings, offer, preferred, by_power, lane, below, current)[0]
        most = _total(strings, offer, preferred, by_power, lane, above, current)[0]
        write(missed, lane, wanted - clip(wanted, least, most))
        going = (least < wanted) & (wanted < most)
        shift = where(going, 0.0, where(wanted <= least, below, above))
        for _ in range(_MOST_ITERATIONS):
            total, rate = _total(strings, offer, preferred, by_power, lane, shift, current)
            going = going & (abs(total - wanted) > 1e-13 * (most - least))
            if not anywhere(going):
                break
            below, above = where(total < wanted, shift, below), where(total < wanted, above, shift)
            newton = shift + (wanted - total) / rate
            shift = where(going, where((below < newton) & (newton < above), newton, 0.5 * (below + above)), shift)


@kernel
def _pack_power(strings: Strings, offer: Offer, current: Floats, power: Floats, power_per_amp: Floats) -> None:
    """`power_per_amp` is the mean over the strings, at rest."""
    for lane in range(0, power.size, WIDTH):
        total = per_amp = splat(0.0)
        for s in range(len(current)):
            total += _grid_power(strings, offer, s, lane, read(current[s], lane))[0]
            per_amp += strings.power_scale[s] * read(offer.volts[s], lane) / len(current)
        write(power, lane, total)
        write(power_per_amp, lane, per_amp)


_call_survey, _call_share, _call_pack_power = fixed_types(_survey), fixed_types(_share), fixed_types(_pack_power)


class Terminals:
    """With `derating`, the limits are the policy's: they include `soc_min`, `soc_max` and the current limits."""

    def __init__(self, pack: Pack, trials: int, derating: bool) -> None:
        settings, first, elements = pack.settings, pack.first_cell[:-1], circuit_elements(pack)
        counts = [group.count for group in settings.cells]
        groups = list(zip(settings.cells, pack.curve_of_group, strict=True))
        soc_low, soc_high = np.repeat([soc_range(*each) for each in groups], counts, axis=0).T.copy()
        volts = np.repeat([group.resting_voltage_limits for group in settings.cells], counts, axis=0).T.copy()
        if derating:
            soc_low, soc_high = np.maximum(soc_low, pack.soc_min[first]), np.minimum(soc_high, pack.soc_max[first])
        slack = 0.0 if derating or settings.commanded else 1e9  # a regulated current is off by its sensor's bias
        self.strings = Strings(
            current_min=pack.current_min[first] - slack,
            current_max=pack.current_max[first] + slack,
            soc_low=soc_low,
            soc_high=soc_high,
            volts_low=volts[0],
            volts_high=volts[1],
            rc_left_at_end=elements.rc_decay[first],
            rc_left_in_mean=elements.rc_mean_decay[first],
            ohms_at_end=(elements.resistance + (1 - elements.rc_decay) * elements.rc_resistance)[first],
            ohms_in_mean=(elements.resistance + (1 - elements.rc_mean_decay) * elements.rc_resistance)[first],
            discharge_share=pack.discharge_share[first],
            power_scale=power_scales(pack),
            converter_efficiency=per_string(settings, lambda group: group.converter_efficiency),
        )
        largest_move = np.max(pack.cells.gain / pack.discharge_share * np.maximum(pack.current_max, -pack.current_min))
        self.small_steps = bool(largest_move <= _SMALL_MOVE)
        self.offer = Offer(*np.zeros((4, first.size, trials)))
        self.missed, self.power_per_amp = np.zeros((2, trials))
        self._by_power = settings.reference.kind != "current"

    def survey(self, rows: Rows) -> None:
        _call_survey(self.strings, rows, 0.5 if self.small_steps else 0.0, self.offer)

    def share(self, preferred: Floats, command: Floats, current: Floats) -> None:
        """Fill `current` [strings, trials] to meet the `command` [trials], and set `missed`."""
        _call_share(self.strings, self.offer, preferred, self._by_power, command, current, self.missed)

    def power(self, current: Floats, power: Floats) -> None:
        """Fill `power` [trials] with what the pack takes from the grid, and set `power_per_amp`."""
        _call_pack_power(self.strings, self.offer, current, power, self.power_per_amp)
