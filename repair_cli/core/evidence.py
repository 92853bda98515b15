"""Whether the values that agree with a candidate could have done so by accident. See docs/method.md."""

import math
from functools import lru_cache

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.rowspace import UNCHECKED, RowSpace

ACCIDENT = 1e-9  # the most chance allowed, for each unit, that damage imitates a codeword
LOCAL_ACCIDENT = 1e-6  # the same for the few values that alone decide one direction of a sparse design
SAME_DAMAGE = 1 / 16  # two damaged values have had the same bit flipped


def convincing(usable: Array, agreeing: Array, rank: int, chance: Array) -> Array:
    """Bound the chance that any `agreeing` of the `usable` values fit the row space by accident.

    With `chance` for a single value, it is at most C(usable, k) sqrt(C(k, rank)) chance^(k - rank).
    """
    k = np.maximum(agreeing, rank)
    total = np.maximum(usable, k)
    factorial = _log_factorials(1 << int(total.max(initial=1)).bit_length())
    subsets = factorial[total] - factorial[k] - factorial[total - k]
    minors = factorial[k] - factorial[rank] - factorial[k - rank]
    return subsets + minors / 2 + (k - rank) * np.log(chance) <= math.log(ACCIDENT)


def near_miss_rate(ratio: Array, usable: Array) -> Array:
    """The chance of agreeing by accident, from the density of residuals just outside the tolerance."""
    agreeing = (ratio <= 1).sum(axis=1)
    densities = [((ratio <= reach).sum(axis=1) - agreeing) / (reach - 1) for reach in (2, 16)]
    return np.maximum(*densities) / np.maximum(usable, 1)


def blurred(ratio: Array) -> Array:
    """Whether residuals crowd just outside the tolerance, as the tail of the agreeing ones would."""
    agreeing, near, far = ((ratio <= reach).sum(axis=1) for reach in (1, 4, 16))
    return (near - agreeing > 4 + agreeing / 50) & (near - agreeing > 4 + 3 * (far - near))


def witnessed(space: RowSpace, chosen: Array, leverage: Array, inverse: Array, damage: Array) -> Array:
    """Whether every direction of the row space rests on enough agreeing values.

    A large count proves nothing about a direction that only two or three columns carry, as in sparse designs.
    """
    odds = np.clip(damage / (1 - damage + 1e-9), 1e-9, 2)
    needed = np.ceil(math.log(LOCAL_ACCIDENT * SAME_DAMAGE) / np.log(odds * SAME_DAMAGE))
    removals = np.maximum(needed.astype(int), 2) - 1
    # Columns whose leverages add up to less than 1 can all be lost without losing a direction.
    safe = removals * leverage.max(axis=1) < 1 - UNCHECKED
    for unit in np.flatnonzero(~safe):
        columns = np.flatnonzero(chosen[unit] & space.live)
        safe[unit] = _survives(space.single, columns, leverage[unit, columns], inverse[unit], removals[unit])
    return safe


def _survives(basis: Array, columns: Array, leverage: Array, inverse: Array, removals: int) -> bool:
    """Search for a few columns whose loss would leave a direction undecided.

    Such a set gives its part of the hat matrix an eigenvalue of 1, which Gershgorin's circles mostly rule out.
    From each column that they do not clear, go on removing the one that depends most on those removed.
    """
    if leverage.max() >= 1 - UNCHECKED:
        return False
    basis = basis[:, columns]
    picks = np.flatnonzero(leverage * removals >= 1 - UNCHECKED)
    influence = np.abs((basis[:, picks].T @ inverse) @ basis)
    influence[np.arange(len(picks)), picks] = 0
    circles = leverage[picks] + (removals - 1) * influence.max(axis=1)
    picks = picks[np.argsort(-circles)[: min((circles >= 1 - UNCHECKED).sum(), 2 * len(basis))]]
    if not len(picks):
        return True
    paths = np.arange(len(picks))
    slack = np.tile(1 - leverage, (len(picks), 1))
    updates: list[Array] = []
    for _ in range(removals - 1):
        influence = (basis[:, picks].T @ inverse) @ basis
        for earlier in updates:
            influence += earlier * earlier[paths, picks][:, None]
        updates.append(influence / np.sqrt(slack[paths, picks])[:, None])
        slack -= updates[-1] ** 2
        slack[paths, picks] = np.inf
        if not slack.min() >= UNCHECKED:
            return False
        picks = (slack / (1 - leverage)).argmin(axis=1)
    return True


@lru_cache(maxsize=4)
def _log_factorials(count: int) -> Array:
    return np.concatenate([[0], np.cumsum(np.log(np.arange(1, count + 1)))])
