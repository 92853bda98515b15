"""The conditions of the proof, numbered as in docs/method.md. Each function says which units meet its condition.

`core.proof.prove` applies 1 to 5 to every consensus. `core.verdict.judge` then applies 6 if there are check numbers,
and 7 and 8 if there are none. Condition 6 is `core.checks.matches`; the others are here.
"""

import numpy as np

from repair_cli.core.floats import Array, count
from repair_cli.core.proof import ample
from repair_cli.core.proof.agreement import Agreement, Refit, Rows, SharesOfPromise
from repair_cli.core.proof.chance import MAX_BLIND_CHANCE, Counts, convincing
from repair_cli.core.proof.witnesses import has_witnesses, witnesses_needed
from repair_cli.core.rowspace import UNCHECKED, RowSpace
from repair_cli.core.tolerance import APPROXIMATE


def fit_is_determined(refit: Refit) -> Array:
    """Condition 1: the chosen columns span the row space, so that just one fit passes through them. -> (units,)

    A fit without a Gram matrix converges even if they do not. For that, the bound of condition 5 settles it.
    """
    return refit.fit.converged


# Empirical. Gaussian weights have their lower quartile at a third of their rms, so they pass with room to spare.
LOWER_QUARTILE = 0.25
MAX_MAGNITUDE = 10  # times that quartile


def magnitude_is_plausible(space: RowSpace, refit: Refit, agreement: Agreement) -> Array:
    """Condition 2: the magnitude of an approximate fit does not come from the damage. -> (units,)

    The tolerance grows with the magnitude. A loose fit to large damage would have one that dwarfs the sound values,
    and they would all agree with it. So the magnitude must be in proportion to the smaller stored values.
    """
    block = refit.block
    plausible = agreement.drift[:, 0] <= APPROXIMATE
    for unit in np.flatnonzero(~plausible):
        stored = (block.target[unit] + block.offset[unit])[block.usable[unit] & space.live]
        plausible[unit] = np.quantile(np.abs(stored), LOWER_QUARTILE) > agreement.magnitude[unit, 0] / MAX_MAGNITUDE
    return plausible


def agreement_is_no_accident(space: RowSpace, agreement: Agreement, counts: Counts) -> Array:
    """Condition 3: too many values agree for damage to have imitated a codeword. -> (units,)

    The chance that one damaged value agrees is the larger of two estimates: that of a blind guess of the unit's
    magnitude, and the rate at which this unit's damage is seen to miss narrowly.
    """
    blind_chance = np.minimum(agreement.allowed.mean(axis=1) / agreement.magnitude[:, 0], MAX_BLIND_CHANCE)
    return convincing(counts.usable, counts.chosen, space.rank, np.maximum(counts.near_miss_rate, blind_chance))


HIDDEN_VARIANCE = 25  # of damage that stays within the tolerance, over the variance of rounding; empirical


def hidden_error_is_bounded(shares: SharesOfPromise, counts: Counts) -> Array:
    """Condition 4: no value can hide a larger error than is promised. -> (units,)

    A value may be off by its whole tolerance and still agree.
    """
    return shares.widest * _noise_factor(counts) <= 1


def _noise_factor(counts: Counts) -> Array:
    """Near misses imply that some chosen values are damaged too, which makes the fit noisier. -> (units,)"""
    return np.sqrt(1 + HIDDEN_VARIANCE * counts.near_miss_rate * counts.usable / counts.chosen)


PROMISE_HEADROOM = 2  # what poorly checked values can hide must fit into the promise this many times; empirical


def every_direction_has_witnesses(
    space: RowSpace, refit: Refit, counts: Counts, shares: SharesOfPromise, *, among: Array
) -> Array:
    """Condition 5: no direction of the row space rests on so few values that all could be damaged alike.

    This may take a search for each unit, so it is asked only of the indices `among`. -> (len(among),)
    """
    damaged_share = 1 - counts.agreeing / np.maximum(counts.usable, 1)
    needed = witnesses_needed(damaged_share, counts.near_miss_rate)[among]
    # A value with a slack s = 1 - leverage can hide 1 / sqrt(s) times the tolerance.
    least_slack = np.maximum((PROMISE_HEADROOM * shares.mean[among]) ** 2, UNCHECKED)
    chosen, inverse = refit.chosen[among], refit.fit.inverse
    if inverse is not None:
        leverage = refit.leverage[among]
        return has_witnesses(space, chosen, inverse[among], leverage, needed=needed, least_slack=least_slack)
    # The tolerance took the leverages to be typical. Whatever they are, a value with a slack s hides no more than
    # its tolerance and the error of a prediction, over s. So condition 4 holds if each has this much.
    own_slack = ((shares.widest + shares.prediction) * _noise_factor(counts))[among]
    return ample.has_witnesses(space, chosen, needed=needed, least_slack=least_slack, own_slack=own_slack)


# Two bands of residuals, each two octaves wide, in tolerances. Flipped bits would fill both alike. All are empirical.
NEAR_BAND, FAR_BAND = 4, 16
AGREEING_PER_TAIL = 50  # a tail has more than one value for this many that agree
TAIL_DECAY = 3  # and this many times more in the near band than in the far one
TAIL_SIGMAS = 5  # by this many standard deviations of a Poisson count


def damage_is_clear_of_noise(space: RowSpace, agreement: Agreement, *, rows: Rows) -> Array:
    """Condition 7: the values that disagree are not just the tail of those that agree. -> (rows,)

    Training may have left noise of a few rounding steps, which is no damage. Its residuals crowd just outside the
    tolerance. Where drift dominates, the tolerance has been fitted to that noise already.
    """
    ratio = space.live_columns(agreement.ratio[rows])
    agreeing, up_to_near, up_to_far = (count(ratio <= reach) for reach in (1, NEAR_BAND, FAR_BAND))
    near, far = up_to_near - agreeing, up_to_far - up_to_near
    is_tail = (near > agreeing / AGREEING_PER_TAIL) & (near > TAIL_DECAY * far + TAIL_SIGMAS * np.sqrt(near))
    return ~is_tail | agreement.drift_dominates[rows]


# Zeros that strike at random all fall in the smallest tenth of the weights with a chance of about 0.1^8.
FEWEST_PRUNED = 8
PRUNED_QUANTILE = 0.1


def zeros_are_not_pruning(stored: Array, restored: Array, damaged: Array) -> Array:
    """Condition 8: the zeros to be filled in are not just the smallest weights. Each is (units, p) -> (units,)

    If they are, someone pruned the model on purpose, and restoring them would change a sound model.
    """
    zeroed = damaged & (stored == 0)
    pruned = count(zeroed) >= FEWEST_PRUNED
    for unit in np.flatnonzero(pruned):
        kept = np.abs(stored[unit, ~damaged[unit] & (stored[unit] != 0)])
        pruned[unit] = np.abs(restored[unit, zeroed[unit]]).max() < np.quantile(kept, PRUNED_QUANTILE)
    return ~pruned
