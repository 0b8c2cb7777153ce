"""From a pack, its reference and a batch of estimates to the QP of `fastbms.qp.problem`."""

import copy

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import brief_kernel, fixed_types
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.maths import clip, larger, smaller
from fastbms.compiled.vector import aligned, fma
from fastbms.qp.problem import Problems, Structure, empty_problems


@brief_kernel
def _condense(
    cells: Cells, first: Integers, weights: tuple[float, float, float], per_string: Floats,
    targets: Floats, mean: Floats, extra: Floats, problems: Problems, sums: Floats,
) -> None:  # fmt: skip
    """g[t] = scale * (2 Q x - 2 c q r[t] + extra[t]), summed over each string. An `extra` with no rows counts as zero.

    A string's floor comes from its emptiest cell and its ceiling from its fullest. Where they cross, it may stay put.
    """
    (tracking, balance, absolute), (size, trials), moves = weights, mean.shape, len(problems.plan)
    stored, total, shared, zero = sums[0], sums[1], sums[2], sums[3]
    fill(stored, 0.0)
    fill(total, 0.0)
    for cell in range(size):
        add_scaled(stored, absolute * cells.energy[cell], mean[cell])
        add_scaled(total, 1.0, mean[cell])
    for s in range(first.size - 1):
        low, high, per_soc, factor = per_string[0, s], per_string[1, s], per_string[2, s], per_string[3, s]
        floor, ceiling = problems.floor[s], problems.ceiling[s]
        for cell in range(first[s], first[s + 1]):
            pull, leads = 2.0 * tracking * cells.energy[cell], cell == first[s]
            for lane in range(trials):
                soc = mean[cell, lane]
                shared[lane] = 2.0 * balance * (size * soc - total[lane])
                below, above = (low - soc) * per_soc, (high - soc) * per_soc
                floor[lane] = below if leads else larger(below, floor[lane])
                ceiling[lane] = above if leads else smaller(above, ceiling[lane])
            for t in range(moves):
                target, gradient = targets[t], problems.gradient[t, s]
                added = extra[t, cell] if extra.shape[0] else zero
                for lane in range(trials):
                    own = factor * fma(pull, stored[lane] - target[lane], shared[lane] + added[lane])
                    gradient[lane] = own if leads else gradient[lane] + own
        for lane in range(trials if first[s + 1] > first[s] + 1 else 0):
            if floor[lane] > ceiling[lane]:
                floor[lane] = ceiling[lane] = clip(0.0, ceiling[lane], floor[lane])


_call_condense = fixed_types(_condense)


class Condenser:
    """The QP has one variable per string and move.

    A cell's planned SOC after move t is mean + soc_per_unit * plan[t], and the first move is amps_per_unit * plan[0].
    A string of m cells pays R m I^2, so its variable is scaled by sqrt(m), which gives every move the same weight.
    Under a command the plan tracks the change in stored energy, so that no jump in an estimate asks for power.
    """

    def __init__(self, pack: Pack, trials: int) -> None:
        cost, first, root = pack.settings.cost, pack.first_cell[:-1], np.sqrt(pack.series)
        gain, lowest, highest = pack.cells.gain[first], root * pack.current_min[first], root * pack.current_max[first]
        self.moves, self.first_cell = pack.settings.horizon, pack.first_cell
        self.unit = float(max(highest.max(), -lowest.min())) or 1.0
        self.cost_per_unit = 2 * cost.current * self.unit**2  # stage cost per unit of the QP's objective
        self.amps_per_unit = self.unit / root  # [strings]
        self.soc_per_unit = pack.cells.gain * self.amps_per_unit[pack.string_of_cell]  # [cells]
        self.structure = Structure(
            diagonal=cost.balance * pack.size * gain**2 / cost.current,
            tracking=np.sqrt(cost.tracking / cost.current) * pack.cells.energy[first] * gain * root,
            balance=np.sqrt(cost.balance / cost.current) * gain * root,
            move_min=lowest / self.unit,
            move_max=highest / self.unit,
        )
        weights, per_unit = (
            (float(cost.tracking), float(cost.balance), float(not pack.settings.commanded)),
            self.soc_per_unit[first],
        )
        per_string = np.array([pack.soc_min[first], pack.soc_max[first], 1 / per_unit, per_unit / self.cost_per_unit])
        self._constants = (pack.cells, pack.first_cell, weights, per_string)
        self._no_extra = np.zeros((0, 0, 0))
        self._make_room(trials)

    def _make_room(self, trials: int) -> None:
        self.problems, self._sums = empty_problems(self.moves, self.amps_per_unit.size, trials), aligned(4, trials)

    def for_trials(self, trials: int) -> "Condenser":
        """With the same constants, and problems of its own."""
        other = copy.copy(self)
        other._make_room(trials)
        return other

    def condense(self, targets: Floats, mean: Floats, extra: Floats | None = None) -> None:
        """`targets` is a forecast's. `extra` [moves, cells, trials] is the slope of a further cost in the plan."""
        extra = self._no_extra if extra is None else extra
        _call_condense(*self._constants, targets, np.ascontiguousarray(mean), extra, self.problems, self._sums)
