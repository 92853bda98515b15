"""Search, from a solver's candidate, for a set of values that all agree with the fit to that set.

This is only a search: whatever it finds must still meet the `conditions`. Its constants are all empirical.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repair_cli.core.block import Block, sizes
from repair_cli.core.clusters import first_gap
from repair_cli.core.fitting import Point
from repair_cli.core.floats import Array, count
from repair_cli.core.proof.agreement import Agreement, Refit, Refitter, measure_agreement
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Margin, Tolerance

MAX_REFITS = 40  # ends the search of a unit that neither settles nor is given up
FIRST_WINDOW = 4  # rounding steps and drifts: the first choice is no narrower, even around an exact candidate
USUAL_DRIFT = 2  # times the typical drift, which is credible at once
DRIFT_PLATEAU = 0.7  # a larger drift is credible once a refit leaves this share of the lowest so far
NEARLY_ALL = 1.05  # agreeing values for each chosen one, up to which adding the rest is not worth a refit
NOISE = Margin(steps=1, drifts=8)  # about the largest residual of a sound value, relative to the magnitude
# A cluster of residuals that has stopped narrowing is still worth refitting if it is within either of these.
NEAR_NOISE = 64  # times that noise
NEAR_FIT = 20  # times smaller than the unit's magnitude


@dataclass(frozen=True, kw_only=True)
class Consensus:
    """A round of the search. The arrays cover all units of the round."""

    units: Array  # (units,): indices into the block
    settled: Array  # (units,): every chosen value agrees, and nearly every agreeing value is chosen
    refit: Refit
    agreement: Agreement


@dataclass(frozen=True, kw_only=True)
class _Search:
    """The units that go into a round."""

    units: Array  # (units,): indices into the block
    chosen: Array  # (units, p): the values to fit
    start: Point  # the candidate, or the last fit
    window: Array  # (units, 1): the residual up to which a value was chosen although it did not agree
    lowest_drift: Array  # (units, 1): over the rounds so far


@dataclass(frozen=True, kw_only=True)
class _Progress:
    """Where a round has left each unit."""

    agreeing: Array  # (units, p)
    credible_drift: Array  # (units, 1): the drift is the unit's own, and not due to damage among the chosen
    complete: Array  # (units,): nearly every agreeing value is chosen
    settled: Array  # (units,)


def find_consensus(
    space: RowSpace, block: Block, candidate: Point, tolerance: Tolerance, refitter: Refitter
) -> Iterator[Consensus]:
    """Choose the values near each candidate, then refit and choose again until the choice settles."""
    search = _first_choice(space, block, candidate, tolerance)
    for remaining in reversed(range(MAX_REFITS)):
        refit = refitter(space, block[search.units], search.chosen, search.start, tolerance)
        agreement = measure_agreement(space, refit, tolerance)
        progress = _assess(search, agreement, tolerance, last_round=remaining == 0)
        yield Consensus(units=search.units, settled=progress.settled, refit=refit, agreement=agreement)
        if progress.settled.all():
            return
        search = _next_choice(space, search, progress, refit, agreement, tolerance)
        if not len(search.units):
            return


def _first_choice(space: RowSpace, block: Block, candidate: Point, tolerance: Tolerance) -> _Search:
    """The cluster of values that lie nearest to the candidate."""
    residual = np.where(block.usable, np.abs(block.target - candidate.values), np.inf)
    _, magnitude = sizes(space, candidate.values + block.offset, tolerance.tiny)
    narrowest = FIRST_WINDOW * magnitude * (tolerance.eps + tolerance.typical)
    window = np.maximum(first_gap(space.live_columns(residual), space.rank), narrowest)
    chosen = (residual <= window) & block.usable
    return _Search(
        units=np.arange(len(block)),
        chosen=chosen,
        start=candidate,
        window=window,
        lowest_drift=np.full_like(window, np.inf),
    )


def _assess(search: _Search, agreement: Agreement, tolerance: Tolerance, *, last_round: bool) -> _Progress:
    agreeing, drift = agreement.ratio <= 1, agreement.drift
    # Damaged values among the chosen spoil the fit everywhere. That looks like drift, but falls as they are trimmed.
    credible_drift = (drift <= USUAL_DRIFT * tolerance.typical) | (drift >= DRIFT_PLATEAU * search.lowest_drift)
    chosen_agree = (agreeing >= search.chosen).all(axis=1)
    complete = count(agreeing) <= NEARLY_ALL * count(search.chosen)
    settled = credible_drift[:, 0] & chosen_agree & (complete | last_round)
    return _Progress(agreeing=agreeing, credible_drift=credible_drift, complete=complete, settled=settled)


def _next_choice(
    space: RowSpace, search: _Search, progress: _Progress, refit: Refit, agreement: Agreement, tolerance: Tolerance
) -> _Search:
    """Halve the window of the unsettled units, and give up on those whose residuals are wide and not narrowing."""
    rows = np.flatnonzero(~progress.settled & refit.fit.converged)
    magnitude, drift, old_window = agreement.magnitude[rows], agreement.drift[rows], search.window[rows]
    standardised = agreement.residual[rows] / np.sqrt(1 + refit.uncertainty[rows])
    cluster_edge = first_gap(space.live_columns(standardised), space.rank)
    noise = magnitude * tolerance.width(NOISE, drift)
    window = np.minimum(cluster_edge, old_window) / 2

    # Near the end, only drop values: two at the edge of the tolerance could otherwise take turns for ever.
    agreeing = progress.agreeing[rows] & (search.chosen[rows] | ~progress.complete[rows, None])
    # While the fit is coarse, few values agree with it, so keep the nearest too.
    nearest = (standardised <= window) & (window > 2 * noise)
    # Agreement means nothing under a drift that is not credible. Keep the inner half of the cluster instead.
    trimmed = standardised <= np.maximum(cluster_edge / 2, magnitude * tolerance.eps)
    chosen = np.where(progress.credible_drift[rows], agreeing | nearest, trimmed)

    narrowing = cluster_edge <= old_window / 2
    narrow = cluster_edge <= np.maximum(NEAR_NOISE * noise, magnitude / NEAR_FIT)
    promising = (narrowing | narrow)[:, 0]
    return _Search(
        units=search.units[rows][promising],
        chosen=chosen[promising],
        start=refit.fit.take(rows[promising]),
        window=window[promising],
        lowest_drift=np.minimum(drift, search.lowest_drift[rows])[promising],
    )
