"""About how much damage a layer can survive."""

import math

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.fitting import Point
from repair_cli.core.floats import Array, DType, cast, epsilon, rms, widen
from repair_cli.core.proof import Proof, prove
from repair_cli.core.proof.chance import convincing
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers import PROPAGATION, SOLVERS, Stage
from repair_cli.core.tolerance import Tolerance

SOLVER_EXPONENT = 0.66  # puts the estimate between the measured points for large and for weight-sized noise
COLUMNS_ASKED = 64
WELL_MIXED = 1 / 8  # of the columns have a say in each one's fit: 1/3 in Gaussian inputs, and 1/100 in text
AMPLE = 10  # sound values among those; the formula holds on SRBCT, with 14, and fails on sparse inputs with 4
TRIAL_UNITS = (3, 8)  # the fewest and the most
HALVINGS = 4  # of the range in which a unit's threshold lies
WEIGHT_SIZE = 0.1  # beside the N(1, 1) noise of `corrupt`; most trained weights are smaller, which is easier
# In multiplications for the Gram matrices of all trial units, so that a trial takes a few seconds at most.
TRIAL_BUDGET, PROPAGATION_BUDGET = 2e9, 2e8


def capacity(space: RowSpace, units: int, dtype: DType) -> float:
    """The fraction of values, hit at random, at which the default solver repairs all units half the time."""
    live = space.rank + space.redundancy
    if not space.rank or not space.redundancy:
        return 0.0
    solvable = 1 - (space.rank / live) ** SOLVER_EXPONENT
    fraction = min(solvable, _leaving_enough_to_agree(space, dtype))
    fraction -= _unluckiest(units) * math.sqrt(fraction * (1 - fraction) / live)
    checking = _fewest_checking(space)
    if fraction > 0 and checking < WELL_MIXED * live and checking * (1 - fraction) < AMPLE:
        return _tried_on_the_inputs(space, units, dtype, fraction)
    return max(fraction, 0.0)


def _unluckiest(units: int) -> float:
    """How many standard deviations more than its share the worst hit of many units takes."""
    return math.sqrt(2 * math.log(units))


def _leaving_enough_to_agree(space: RowSpace, dtype: DType) -> float:
    live = space.rank + space.redundancy
    agreeing = np.arange(live + 1)
    provable = convincing(np.full(live + 1, live), agreeing, space.rank, np.array(4 * epsilon(dtype)))
    return float(1 - agreeing[provable].min(initial=live) / live)


def _fewest_checking(space: RowSpace) -> float:
    """About how many other columns have a say in a column's fit, for the loneliest of those asked."""
    by_leverage = np.argsort(-space.leverage)[: int(space.live.sum())]
    asked = by_leverage[np.geomspace(1, len(by_leverage), COLUMNS_ASKED).round().astype(int) - 1]
    say = (space.basis[:, asked].T @ space.basis) ** 2
    say[np.arange(len(asked)), asked] = 0
    return float(np.min(say.sum(axis=1) ** 2 / (np.vecdot(say, say) + 1e-300)))


def _tried_on_the_inputs(space: RowSpace, units: int, dtype: DType, most: float) -> float:
    """Where a few columns carry some direction, as in sparse inputs, no formula holds.

    So damage made-up units, and bisect for the fraction, up to `most`, at which each still comes back.
    """
    rng, gram = np.random.default_rng(0), space.products.gram_cost
    count = int(np.clip(TRIAL_BUDGET / gram, *TRIAL_UNITS))
    stages = [*SOLVERS["auto"].cheap, *(PROPAGATION if count * gram <= PROPAGATION_BUDGET else ())]
    clean = (rng.normal(size=(count, space.rank)) @ space.basis) * space.scale
    clean *= WEIGHT_SIZE / rms(clean)
    noise, turn = rng.normal(1, 1, clean.shape), rng.random(clean.shape)
    low, high = np.zeros(count), np.full(count, most)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        stored = widen(cast(clean + noise * (turn < middle[:, None]), dtype))
        proven = _proven(space, Block.of(space, stored, None), Tolerance(dtype), stages)
        low, high = np.where(proven, middle, low), np.where(proven, high, middle)
    # Thresholds spread in proportion to their size. One standard error is taken off, as the units are few.
    logarithms = np.log((low + high) / 2)
    return math.exp(logarithms.mean() - (_unluckiest(units) + 1 / math.sqrt(count)) * logarithms.std())


def _proven(space: RowSpace, block: Block, tolerance: Tolerance, stages: list[Stage]) -> Array:
    proven = np.zeros(len(block), bool)
    with np.errstate(all="ignore"):
        for stage in stages:
            if len(left := np.flatnonzero(~proven)) and stage.suits(space):
                candidate = Point.at(space, stage.solve(space, block[left], tolerance.noise))
                for proof in prove(space, block[left], candidate, tolerance):
                    proven[left[proof.units]] |= isinstance(proof, Proof)
    return proven
