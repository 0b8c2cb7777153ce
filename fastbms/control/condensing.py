"""From a pack, its reference and a batch of estimates to the QP of `fastbms.qp.problem`."""

import numpy as np

from fastbms.arrays import Floats
from fastbms.battery.pack import Cells, Pack
from fastbms.compiled.jit import fixed_types, kernel
from fastbms.compiled.lanes import add_scaled, fill
from fastbms.compiled.vector import fma
from fastbms.qp.problem import Problems, Structure, empty_problems


@kernel
def _condense(
    cells: Cells, weights: tuple[float, float], scale: Floats, limits: Floats, unit: float,
    reference: Floats, mean: Floats, extra: Floats, problems: Problems, sums: Floats,
) -> None:  # fmt: skip
    """g[t] = scale * (2 Q x - 2 c q r[t] + extra[t]). An `extra` with no rows counts as zero."""
    (tracking, balance), (size, trials), moves = weights, mean.shape, len(problems.plan)
    stored, total, shared, zero = sums[0], sums[1], sums[2], sums[3]
    fill(stored, 0.0)
    fill(total, 0.0)
    for cell in range(size):
        add_scaled(stored, cells.energy[cell], mean[cell])
        add_scaled(total, 1.0, mean[cell])
    for cell in range(size):
        pull, per_soc = 2.0 * tracking * cells.energy[cell], 1.0 / (cells.gain[cell] * unit)
        low, high, factor = limits[0, cell], limits[1, cell], scale[cell]
        for lane in range(trials):
            soc = mean[cell, lane]
            shared[lane] = 2.0 * balance * (size * soc - total[lane])
            problems.floor[cell, lane], problems.ceiling[cell, lane] = (low - soc) * per_soc, (high - soc) * per_soc
        for t in range(moves):
            target, gradient = reference[t], problems.gradient[t, cell]
            added = extra[t, cell] if extra.shape[0] else zero
            for lane in range(trials):
                gradient[lane] = factor * fma(pull, stored[lane] - target, shared[lane] + added[lane])


_call_condense = fixed_types(_condense)


class Condenser:
    """The planned SOC after move t is mean + soc_per_unit * plan[t], and the first current is unit * plan[0]."""

    def __init__(self, pack: Pack, reference: Floats, trials: int) -> None:
        cost, gain = pack.settings.cost, pack.cells.gain
        self.moves = pack.settings.horizon
        self.unit = float(max(pack.current_max.max(), -pack.current_min.min())) or 1.0
        self.cost_per_unit = 2 * cost.current * self.unit**2  # stage cost per unit of the QP's objective
        self.soc_per_unit = gain * self.unit
        self.structure = Structure(
            diagonal=cost.balance * pack.size * gain**2 / cost.current,
            tracking=np.sqrt(cost.tracking / cost.current) * pack.cells.energy * gain,
            balance=np.sqrt(cost.balance / cost.current) * gain,
            move_min=pack.current_min / self.unit,
            move_max=pack.current_max / self.unit,
        )
        self.problems = empty_problems(self.moves, pack.size, trials)
        weights, limits = (float(cost.tracking), float(cost.balance)), np.array([pack.soc_min, pack.soc_max])
        self._constants = (pack.cells, weights, self.soc_per_unit / self.cost_per_unit, limits, self.unit)
        self._reference = np.append(reference, reference[-1])  # a live pack also plans after the last step
        self._no_extra, self._sums = np.zeros((0, 0, 0)), np.zeros((4, trials))

    def targets(self, step: int) -> Floats:
        """r[k+1..k+M], where `step` counts from 0 at k = 1."""
        return self._reference[step + 1 : step + 1 + self.moves]

    def condense(self, targets: Floats, mean: Floats, extra: Floats | None = None) -> None:
        """`extra` [moves, cells, trials] is the slope of any further cost in the planned SOC."""
        extra = self._no_extra if extra is None else extra
        _call_condense(*self._constants, targets, np.ascontiguousarray(mean), extra, self.problems, self._sums)
