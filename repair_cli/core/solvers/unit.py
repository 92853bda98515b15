"""One unit as both kinds of propagation see it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array, rms
from repair_cli.core.rowspace import RowSpace

MAX_VALUE, MIN_VALUE = 1e8, 1e-12  # so that a value can be squared into a precision
PROGRESS = 0.97  # a round makes progress if it brings the fit's uncertainty under this share of the least so far
FIRST_ROUNDS = 2  # only reflect the initial trust


@dataclass(frozen=True, kw_only=True)
class Unit:
    """Damage strikes the weights as stored, so errors are modelled in those coordinates, not the scaled ones.

    Values are measured in medians of the stored ones.
    """

    usable: Array  # (p,); the other arrays cover only these values
    stored: Array
    scale: Array  # from the row space to the stored values
    smallest: float  # the size that the `rank` smallest values stay under
    noise: float  # of clean values, relative to the fit's magnitude
    floor: float  # and what the offset's magnitude adds to that

    def rounding(self, magnitude: float) -> float:
        return self.noise * magnitude + self.floor

    def everywhere(self, values: Array) -> Array:
        """(usable,) -> (1, p), with zeros for the rest."""
        filled = np.zeros((1, len(self.usable)), values.dtype)
        filled[0, self.usable] = values
        return filled


def each_by_itself(space: RowSpace, block: Block, noise: float, solve: Callable[[RowSpace, Unit], Array]) -> Array:
    """`solve` gives the (rank,) coordinates of one unit, in its own measure. -> (units, rank)"""
    solved = np.zeros((len(block), space.rank))
    for row, (usable, offset) in enumerate(zip(block.usable & space.live, rms(block.offset)[:, 0], strict=True)):
        stored = (block.target[row] * space.scale)[usable]
        if not stored.any():
            continue
        size = np.median(np.abs(stored[stored != 0]))
        stored = np.clip(stored / size, -MAX_VALUE, MAX_VALUE)
        smallest = max(np.partition(np.abs(stored), space.rank)[space.rank], MIN_VALUE)
        unit = Unit(
            usable=usable,
            stored=stored,
            scale=space.scale[usable],
            smallest=smallest,
            noise=noise,
            floor=noise * offset / size,
        )
        solved[row] = solve(space, unit) * size
    return solved


class Patience:
    """Gives a unit up once its fit has become no more certain for so many rounds."""

    def __init__(self, idle_rounds: int) -> None:
        self._idle_rounds, self._round, self._last_progress, self._least = idle_rounds, -1, 0, np.inf

    def lasts(self, uncertainty: float) -> bool:
        """To be asked once a round."""
        self._round += 1
        if self._round >= FIRST_ROUNDS and uncertainty < PROGRESS * self._least:
            self._least, self._last_progress = uncertainty, self._round
        return self._round <= self._last_progress + self._idle_rounds
