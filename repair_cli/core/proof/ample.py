"""Conditions 1 and 5 without a Gram matrix, for units in which the evidence is ample.

Let H be the hat matrix of the whole design, G the Gram matrix of a unit's chosen columns, and b a lower bound on its
eigenvalues. The hat matrix of the chosen columns is Q' G^-1 Q, and G^-1 is at most both I / b and I + (I - G) / b.
Each of the two gives the least b under which every direction has its witnesses, and `spectrum` tests that b.
"""

from collections.abc import Iterator

import numpy as np

from repair_cli.core.floats import Array, count
from repair_cli.core.proof.spectrum import least_eigenvalue_exceeds
from repair_cli.core.rowspace import RowSpace

# These decide only which route a unit tries first, and so how fast it is proven. All are empirical.
FEWEST_SAMPLES = 32  # with fewer, a Gram matrix costs less than the projections that stand in for it
MOST_LEVERAGE = 0.6  # above this, the bounds fail under all but the slightest damage
AMPLE = 2  # chosen values for each dimension; with fewer, conjugate gradients are slow and the bounds fail
COMFORTABLE = 0.6  # of the expected eigenvalue: a lower bound than this would save only a step or two
MOST_TABULATED = 12_000  # columns, whose hat matrix then takes 300 MB
MOST_WIDTH_PER_RANK = 16  # so that the hat matrix costs no more than five units do on the exact route

LEAST_BOUND = 0.02  # keeps the error of an iterated fit, which is its gradient over the eigenvalue, near rounding


def suits(space: RowSpace) -> bool:
    """Whether a unit in this space has any prospect on this route."""
    return space.rank >= FEWEST_SAMPLES and space.redundancy >= space.rank and space.leverage.max() <= MOST_LEVERAGE


def is_ample(space: RowSpace, chosen: Array) -> Array:
    """(units, p) -> (units,)"""
    return count(chosen & space.live) >= AMPLE * space.rank


def has_witnesses(space: RowSpace, chosen: Array, *, needed: Array, least_slack: Array, own_slack: Array) -> Array:
    """Whether the bounds show what `witnesses.has_witnesses` asks, and that each chosen value has `own_slack`.

    `chosen` is (units, p); the other arrays and the result are (units,). False means only that this is not shown.
    """
    expected = _expected_eigenvalue(space, chosen)
    bound = np.full(len(chosen), np.inf)
    for overlap, lost in _ever_sharper(space, chosen):
        for_witnesses = _bound_needed(space, overlap, lost, removals=needed - 1, slack=least_slack)
        for_each_value = _bound_needed(space, overlap, lost, removals=np.ones_like(needed), slack=own_slack)
        bound = np.minimum(bound, np.maximum(for_witnesses, for_each_value))
        if (bound <= COMFORTABLE * expected).all():
            break
    # A value that was not chosen is predicted with a variance of up to its leverage over the bound.
    bound = np.maximum(bound, np.maximum(space.leverage.max() * own_slack**2, LEAST_BOUND))
    shown = bound < 1
    if shown.any():
        shown[shown] = least_eigenvalue_exceeds(space, chosen[shown], bound[shown])
    return shown


def _expected_eigenvalue(space: RowSpace, chosen: Array) -> Array:
    """The least one if the row space were drawn at random: the edge of Wachter's law. (units, p) -> (units,)"""
    live = space.rank + space.redundancy
    share, leverage = count(chosen & space.live) / live, space.rank / live
    return (np.sqrt(share * (1 - leverage)) - np.sqrt(leverage * (1 - share))) ** 2


def _ever_sharper(space: RowSpace, chosen: Array) -> Iterator[tuple[Array, Array | None]]:
    """What is known of H, from the cheapest on.

    The first of each pair is (p,), and bounds a column's entries off the diagonal. The second is (units, p): the sum
    of a chosen column's squared entries over the columns that were not chosen, which is q' (I - G) q.
    """
    yield np.sqrt(space.leverage * space.leverage.max()), None
    if space.width <= min(MOST_TABULATED, MOST_WIDTH_PER_RANK * space.rank):
        hat = space.squared_hat
        yield hat.largest, None
        yield hat.largest, hat.sums_over(~chosen) * chosen


def _bound_needed(space: RowSpace, overlap: Array, lost: Array | None, *, removals: Array, slack: Array) -> Array:
    """The least b under which I less the hat matrix of any `removals` chosen columns stays above `slack`. -> (units,)

    It is infinite where none will do.
    """
    bound = np.empty(len(removals))
    for size in np.unique(removals):
        units = removals == size
        # Gershgorin: on any so many columns, I - H is at least the diagonal matrix of these.
        room = 1 - space.leverage - (size - 1) * overlap
        if lost is None:
            needed = (1 - room.min()) / (1 - slack[units])
        else:  # what (I - G) / b takes from that room is at most its trace
            needed = size * (lost[units] / room.astype(np.float32)).max(axis=1) / (1 - slack[units] / room.min())
        bound[units] = np.where(room.min() > slack[units], needed, np.inf)
    return bound
