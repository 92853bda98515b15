"""Whether the values that agree with a candidate could have done so by accident. See docs/method.md."""

import math
from functools import lru_cache

import numpy as np

from repair_cli.core.floats import Array, count
from repair_cli.core.rowspace import RowSpace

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
    agreeing = _within(ratio, 1)
    densities = [(_within(ratio, reach) - agreeing) / (reach - 1) for reach in (2, 16)]
    return np.maximum(*densities) / np.maximum(usable, 1)


def blurred(ratio: Array) -> Array:
    """Whether residuals crowd just outside the tolerance, as the tail of the agreeing ones would."""
    agreeing, near, far = (_within(ratio, reach) for reach in (1, 4, 16))
    close, further = near - agreeing, far - near
    return (close > agreeing / 50) & (close > 3 * further + 5 * np.sqrt(close))


def witnesses_needed(damage: Array, chance: Array) -> Array:
    """How many agreeing values each direction of the row space must rest on.

    A large count proves nothing about a direction that only a few columns carry, as in sparse designs. Each
    further witness multiplies the odds that all of them are damaged, and alike, by the same factor.
    """
    alike = np.maximum(damage * SAME_DAMAGE, chance) / (1 - damage + 1e-9)
    odds = np.clip(np.minimum(alike, 2 * np.maximum(SAME_DAMAGE, chance)), 1e-9, 0.5)
    return np.maximum(np.ceil(math.log(LOCAL_ACCIDENT * SAME_DAMAGE) / np.log(odds)).astype(int), 2)


def witnessed(
    space: RowSpace, chosen: Array, leverage: Array, inverse: Array, needed: Array, least_slack: Array
) -> Array:
    """Whether each chosen value keeps 1 - leverage above `least_slack` without any `needed` - 2 of the others."""
    # Columns whose leverages add up to less than 1 can all be lost without losing a direction.
    safe = (needed - 1) * leverage.max(axis=1) < 1 - least_slack
    for unit in np.flatnonzero(~safe):
        columns = np.flatnonzero(chosen[unit] & space.live)
        measures = leverage[unit, columns], inverse[unit], needed[unit] - 1, least_slack[unit]
        safe[unit] = _survives(space.single[:, columns], *measures)
    return safe


def _survives(basis: Array, leverage: Array, inverse: Array, removals: int, least_slack: float) -> bool:
    """Search for a few columns whose loss would leave a direction undecided.

    Such a set gives its part of the hat matrix an eigenvalue near 1, which Gershgorin's circles mostly rule
    out. From each column that they do not clear, go on removing the one that depends most on those removed.
    """
    most = 1 - least_slack
    if leverage.max() >= most:
        return False
    picks = np.flatnonzero(leverage * removals >= most)
    influence = np.abs((basis[:, picks].T @ inverse) @ basis)
    influence[np.arange(len(picks)), picks] = 0
    circles = leverage[picks] + (removals - 1) * influence.max(axis=1)
    picks = picks[np.argsort(-circles)[: min((circles >= most).sum(), 2 * len(basis))]]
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
        if not slack.min() >= least_slack:
            return False
        picks = (slack / (1 - leverage)).argmin(axis=1)
    return True


def _within(ratio: Array, reach: float) -> Array:
    return count(ratio <= reach)


@lru_cache(maxsize=4)
def _log_factorials(count: int) -> Array:
    return np.concatenate([[0], np.cumsum(np.log(np.arange(1, count + 1)))])
