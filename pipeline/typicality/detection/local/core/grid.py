"""A grid over a number's codes, on which its distribution and its coordinate are tabulated.

It has 512 slots, which are a twentieth of a deviation wide at the centre and wider outwards. The outer two are endless.
"""

from typing import Any

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Singles
from typicality.christoffel.kernels.allocation import empty
from typicality.christoffel.kernels.compiled import kernel, kernel_step

SLOTS = 512
#: A code z lies z / (STEP · (1 + |z| / BEND)) slots from the centre. So its slot is STEP · (1 + |z| / BEND)² wide.
STEP = 0.05
BEND = SLOTS // 2 * STEP
_STEPS_OUT = (np.arange(SLOTS) - SLOTS // 2) * STEP * (1 - 1 / SLOTS)
#: The code in the middle of each slot.
GRID = _STEPS_OUT / (1 - np.abs(_STEPS_OUT) / BEND)


def code_at_rank(counts: Floats, ranks: Any) -> Floats:
    """The code of the first slot by which so many rows have been counted."""
    return GRID[np.searchsorted(counts.cumsum(), ranks)]


@kernel_step
def place_on_grid(z: float) -> Any:
    """In slots, from the first slot's lower edge. A missing value is at that edge."""
    step = np.float32(STEP) + abs(np.float32(z)) * np.float32(STEP / BEND)
    place = np.float32(z) / step + np.float32(SLOTS // 2 + 0.5)
    # The highest place is just below the middle of the last slot, so that there is a next middle to interpolate to.
    return min(place, np.float32(SLOTS - 0.501)) if place > 0 else np.float32(0)


@kernel
def slots_of(z: Singles) -> Ints:
    slots = empty(len(z), np.int64)
    for i in range(len(z)):
        slots[i] = np.int32(place_on_grid(z[i]))
    return slots
