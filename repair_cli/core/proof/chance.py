"""The chance that damaged values agree with a fit by accident: the mathematics of condition 3."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from repair_cli.core.floats import Array, count
from repair_cli.core.proof.agreement import Agreement, Refit
from repair_cli.core.rowspace import RowSpace

ACCIDENT = 1e-9  # the most chance allowed, for each unit, that damage imitates a codeword
# Caps the estimate made from the tolerance alone, which would otherwise rule out any proof in 16 bits or with much
# drift. The observed rate of near misses is never capped. Empirical.
MAX_BLIND_CHANCE = 1 / 32
# In tolerances. The short reach sees damage that crowds the tolerance, the long one damage that is sparse. Empirical.
NEAR_MISS_REACHES = (2, 16)


@dataclass(frozen=True, kw_only=True)
class Counts:
    """Each is (units,), and leaves out dead columns: they agree with any fit, so they are no evidence."""

    usable: Array  # the values that are not erased
    chosen: Array  # those that were fitted
    agreeing: Array  # those within the tolerance, which in a consensus include the chosen
    near_miss_rate: Array  # the share of usable values in a band one tolerance wide, just outside the tolerance


def count_agreement(space: RowSpace, refit: Refit, agreement: Agreement) -> Counts:
    """Damage is taken to be no denser within the tolerance than just outside it, where it can be counted."""
    ratio = space.live_columns(agreement.ratio)
    usable, agreeing = count(refit.block.usable & space.live), count(ratio <= 1)
    densities = [(count(ratio <= reach) - agreeing) / (reach - 1) for reach in NEAR_MISS_REACHES]
    return Counts(
        usable=usable,
        chosen=count(refit.chosen & space.live),
        agreeing=agreeing,
        near_miss_rate=np.maximum(*densities) / np.maximum(usable, 1),
    )


def convincing(usable: Array, agreeing: Array, rank: int, chance: Array) -> Array:
    """Whether any `agreeing` of the `usable` values are too many to fit the row space by accident. All (units,).

    With `chance` for a single value, that for any k of them is at most
    C(usable, k) sqrt(C(k, rank)) chance^(k - rank). The terms below are the logarithms of those factors.
    """
    k = np.maximum(agreeing, rank)
    total = np.maximum(usable, k)
    factorial = _log_factorials(1 << int(total.max(initial=1)).bit_length())  # a power of two, to be cached
    subsets = factorial[total] - factorial[k] - factorial[total - k]
    minors = factorial[k] - factorial[rank] - factorial[k - rank]
    return subsets + minors / 2 + (k - rank) * np.log(chance) <= math.log(ACCIDENT)


@lru_cache(maxsize=4)
def _log_factorials(highest: int) -> Array:
    return np.concatenate([[0], np.cumsum(np.log(np.arange(1, highest + 1)))])
