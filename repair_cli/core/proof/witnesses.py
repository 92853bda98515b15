"""Whether a fit survives the loss of any few values: the mathematics of condition 5.

A large count of agreeing values proves nothing about a direction that only a few columns carry, as in sparse designs.
Those columns are its *witnesses*. If all had their sign flipped, say, they would agree on a wrong fit.

A value's *slack* is 1 - leverage. It falls as other values are removed, and at zero nothing is left to check it.
"""

import math

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.rowspace import RowSpace

LOCAL_ACCIDENT = 1e-6  # the most chance allowed that all witnesses of a direction are damaged alike
SAME_DAMAGE = 1 / 16  # the chance that two damaged values had the same bit flipped, in the narrowest type
# Under heavy damage the odds would call for more witnesses than there are values. Both caps are empirical.
MAX_ODDS_FACTOR = 2  # times the chance that two damaged values are alike
MAX_ODDS = 0.5
NEARLY_ZERO = 1e-9  # keeps a quotient and a logarithm finite
FEWEST_WITNESSES = 2  # a value, and one to check it
STARTS_PER_DIRECTION = 2  # bounds the cost of the greedy search; empirical


def witnesses_needed(damaged_share: Array, near_miss_rate: Array) -> Array:
    """How many agreeing values each direction must rest on. All are (units,).

    Each witness multiplies the odds that all are damaged, and alike, by the same factor. The first has no other to
    be like, so t of them have odds^t / SAME_DAMAGE.
    """
    alike = np.maximum(damaged_share * SAME_DAMAGE, near_miss_rate) / (1 - damaged_share + NEARLY_ZERO)
    capped = np.minimum(alike, MAX_ODDS_FACTOR * np.maximum(SAME_DAMAGE, near_miss_rate))
    odds = np.clip(capped, NEARLY_ZERO, MAX_ODDS)
    return np.maximum(np.ceil(math.log(LOCAL_ACCIDENT * SAME_DAMAGE) / np.log(odds)).astype(int), FEWEST_WITNESSES)


def has_witnesses(
    space: RowSpace, chosen: Array, inverse: Array, leverage: Array, *, needed: Array, least_slack: Array
) -> Array:
    """Whether each chosen value keeps `least_slack` without any `needed` - 2 of the others.

    If so, the fit stays determined without any `needed` - 1 values. `chosen` and `leverage` are (units, p),
    `inverse` is (units, rank, rank), and the other arrays and the result are (units,).
    """
    removals = needed - 1
    # Columns whose leverages add up to less than 1 can all be lost without losing a direction.
    safe = removals * leverage.max(axis=1) < 1 - least_slack
    for unit in np.flatnonzero(~safe):
        columns = np.flatnonzero(chosen[unit] & space.live)
        of_columns = space.single[:, columns], inverse[unit], leverage[unit, columns]
        safe[unit] = _survives(*of_columns, removals=removals[unit], least_slack=least_slack[unit])
    return safe


def _survives(basis: Array, inverse: Array, leverage: Array, *, removals: int, least_slack: float) -> bool:
    """Search one unit for a few columns whose loss would leave a direction undecided.

    `basis` is (rank, k) for its k chosen columns, `inverse` their (rank, rank) inverse Gram matrix, and `leverage`
    the (k,) diagonal of their hat matrix, basis' inverse basis.

    One greedy path starts at each suspect column, and goes on removing the column that has lost most of its slack.
    A removal updates the hat matrix by rank one, as a step of a Cholesky factorisation of I - hat does.
    """
    if leverage.max() >= 1 - least_slack:
        return False
    removed = _suspects(basis, inverse, leverage, removals=removals, most=1 - least_slack)  # (paths,)
    if not len(removed):
        return True
    paths = np.arange(len(removed))
    slack = np.tile(1 - leverage, (len(paths), 1))  # (paths, k)
    updates: list[Array] = []
    for _ in range(removals - 1):
        hat_rows = (basis[:, removed].T @ inverse) @ basis
        for earlier in updates:
            hat_rows += earlier * earlier[paths, removed][:, None]
        updates.append(hat_rows / np.sqrt(slack[paths, removed])[:, None])
        slack -= updates[-1] ** 2
        slack[paths, removed] = np.inf
        if not slack.min() >= least_slack:  # NaN fails too
            return False
        removed = (slack / (1 - leverage)).argmin(axis=1)
    return True


def _suspects(basis: Array, inverse: Array, leverage: Array, *, removals: int, most: float) -> Array:
    """The columns that may belong to a set which alone decides a direction, the likeliest first.

    Such a set gives its part of the hat matrix an eigenvalue of `most` or more. The trace of that part, and then
    Gershgorin's circles, rule this out for most columns.
    """
    columns = np.flatnonzero(leverage * removals >= most)
    off_diagonal = np.abs((basis[:, columns].T @ inverse) @ basis)
    off_diagonal[np.arange(len(columns)), columns] = 0
    circles = leverage[columns] + (removals - 1) * off_diagonal.max(axis=1)
    return columns[np.argsort(-circles)[: min((circles >= most).sum(), STARTS_PER_DIRECTION * len(basis))]]
