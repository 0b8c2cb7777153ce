"""Between values of cells and values of strings. `first` is a pack's `first_cell`."""

import numpy as np

from fastbms.arrays import Floats, Integers
from fastbms.battery.pack import Pack
from fastbms.compiled.jit import brief_kernel, fixed_types, kernel
from fastbms.compiled.lanes import copy, fill
from fastbms.compiled.maths import larger


@brief_kernel
def _to_cells(first: Integers, of_string: Floats, bleed: Floats, of_cell: Floats) -> None:
    """A `bleed` with no rows counts as zero."""
    for s in range(len(of_string)):
        for cell in range(first[s], first[s + 1]):
            if len(bleed):
                for lane in range(of_cell.shape[1]):
                    of_cell[cell, lane] = of_string[s, lane] - bleed[cell, lane]
            else:
                for lane in range(of_cell.shape[1]):
                    of_cell[cell, lane] = of_string[s, lane]


_call_to_cells, _NO_BLEED = fixed_types(_to_cells), np.zeros((0, 0))


def to_cells(pack: Pack, of_string: Floats, bleed: Floats | None, of_cell: Floats) -> Floats:
    _call_to_cells(pack.first_cell, of_string, _NO_BLEED if bleed is None else bleed, of_cell)
    return of_cell


@brief_kernel
def _sum_by_string(first: Integers, of_cell: Floats, of_string: Floats) -> None:
    for s in range(len(of_string)):
        fill(of_string[s], 0.0)
        for cell in range(first[s], first[s + 1]):
            for lane in range(of_cell.shape[1]):
                of_string[s, lane] += of_cell[cell, lane]


sum_by_string = fixed_types(_sum_by_string)


@kernel
def _string_current(first: Integers, of_cell: Floats, of_string: Floats) -> None:
    """The largest of its cells' currents, since its emptiest cell never bleeds."""
    for s in range(len(of_string)):
        copy(of_string[s], of_cell[first[s]])
        for cell in range(first[s] + 1, first[s + 1]):
            for lane in range(of_cell.shape[1]):
                of_string[s, lane] = larger(of_string[s, lane], of_cell[cell, lane])


string_current = fixed_types(_string_current)
