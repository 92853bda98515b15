"""From a solver's candidate to a proven repair. The proof, not the solver, is what makes a result right."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repair_cli.core import chance
from repair_cli.core.block import Block, sizes
from repair_cli.core.fitting import Fit, least_squares, weighted_correction
from repair_cli.core.floats import Array, count, largest
from repair_cli.core.rowspace import UNCHECKED, RowSpace
from repair_cli.core.tolerance import ROUGH, Tolerance, first_gap

ROUNDS = 40


@dataclass(frozen=True)
class Proof:
    """The units of a block that were proven, and what they should hold."""

    units: Array  # indices into the block
    fit: Array  # (units, p), scaled and without the offset
    damaged: Array  # (units, p)
    drift: Array  # (units,)
    blurred: Array  # (units,): the disagreements may be noise of a few steps from training, and not damage


def screen(space: RowSpace, weights: Array, offset: Array | None, tolerance: Tolerance) -> Array:
    """Which units one projection shows to be clean. The others need a closer look, and may be clean too."""
    # The magnitude here includes the damage, so a tolerance that is a good part of it would cover the damage.
    if not space.checkable or tolerance.typical > 4 * ROUGH:
        return np.zeros(len(weights), bool)
    residual = weights * (1 / space.scale)
    size, magnitude = sizes(space, residual, tolerance.tiny)
    if offset is not None:
        residual -= offset / space.scale
    residual -= space.project(residual)
    # A value pulls its own fit towards it, and shows only 1 - leverage of its error.
    residual *= 1 / (1 - space.leverage)
    np.abs(residual, out=residual)
    clean = (residual <= tolerance.alarm(size, magnitude, tolerance.typical)).all(axis=1)
    clean &= np.isfinite(magnitude[:, 0])
    if not clean.any():
        return clean
    if (zeros := weights == 0).any():
        clean &= ~(zeros & space.live).any(axis=1)
    promised = tolerance.promise(tolerance.typical) * (largest(weights) + tolerance.tiny)
    alarm = tolerance.alarm(magnitude, magnitude, tolerance.typical)[:, 0]
    coarse = np.flatnonzero(clean & (alarm * space.scale.max() > promised))
    clean[coarse] = (residual[coarse] * space.scale).max(axis=1) <= promised[coarse] / 2
    live = np.array([space.live.sum()])
    accident = min(4 * tolerance.eps + 32 * tolerance.typical, 1 / 32)
    return clean & chance.convincing(live, live, space.rank, np.array([accident]))


def prove(space: RowSpace, block: Block, candidate: Array, tolerance: Tolerance) -> Iterator[Proof]:
    """Refit each unit on the values that agree with its candidate until they all do, then weigh the evidence."""
    units = np.arange(len(block))
    residual = np.where(block.usable, np.abs(block.target - candidate), np.inf)
    magnitude = sizes(space, candidate + block.offset, tolerance.tiny)[1]
    window = np.maximum(_gap(space, residual), 4 * magnitude * (tolerance.eps + tolerance.typical))
    chosen = (residual <= window) & block.usable
    least_drift = np.full_like(window, np.inf)
    for remaining in reversed(range(ROUNDS)):
        trial = _Trial.of(space, block[units], chosen, tolerance)
        agreeing = trial.ratio <= 1
        # Bad values among the chosen spoil the fit everywhere, which looks like drift until they are trimmed.
        believed = (trial.drift <= 2 * tolerance.typical) | (trial.drift >= 0.7 * least_drift)
        complete = count(agreeing) <= 1.05 * count(chosen)
        settled = believed[:, 0] & (agreeing >= chosen).all(axis=1) & (complete | (remaining == 0))
        if settled.any():
            yield trial.judge(units, settled)
        if not len(rest := np.flatnonzero(~settled & trial.fit.determined)):
            return
        standard = trial.residual[rest] / np.sqrt(1 + trial.uncertainty[rest])
        gap, magnitude, drift = _gap(space, standard), trial.magnitude[rest], trial.drift[rest]
        rounding = magnitude * (tolerance.eps + 8 * drift)
        going = ((gap <= window[rest] / 2) | (gap <= np.maximum(64 * rounding, magnitude / 20)))[:, 0]
        window = np.minimum(gap, window[rest]) / 2
        # Near the end, only drop values: two at the edge of the tolerance could otherwise take turns for ever.
        kept = agreeing[rest] & (chosen[rest] | ~complete[rest, None])
        kept |= (standard <= window) & (window > 2 * rounding)
        trimmed = standard <= np.maximum(gap / 2, magnitude * tolerance.eps)
        chosen = np.where(believed[rest], kept, trimmed)[going]
        units, window, least_drift = units[rest][going], window[going], np.minimum(drift, least_drift[rest])[going]
        if not len(units):
            return


def _gap(space: RowSpace, residual: Array) -> Array:
    return first_gap(residual if space.live.all() else residual[:, space.live], space.rank)


@dataclass(frozen=True)
class _Trial:
    """A fit to the chosen values, and how each value stands to what the others say of it."""

    space: RowSpace
    block: Block
    tolerance: Tolerance
    chosen: Array
    fit: Fit
    leverage: Array  # zero where not chosen
    uncertainty: Array  # variance of what the others say, relative to the variance of one value
    residual: Array  # distance from what the others say; infinite for erasures
    size: Array
    magnitude: Array
    drift: Array
    allowed: Array
    ratio: Array  # residual / allowed

    @classmethod
    def of(cls, space: RowSpace, block: Block, chosen: Array, tolerance: Tolerance) -> "_Trial":
        fit = least_squares(space, block.target, chosen, max(tolerance.eps / 100, 1e-15))
        variance = np.abs(space.quadratic(fit.inverse))
        leverage = np.minimum(variance, np.float32(1 - 1e-6)) * chosen
        slack = 1 - leverage
        uncertainty = variance / slack
        residual = np.abs(block.target - fit.values)
        residual /= slack
        residual[~block.usable] = np.inf
        size, magnitude = sizes(space, fit.values + block.offset, tolerance.tiny)
        drift = np.full_like(magnitude, tolerance.typical)
        if tolerance.learns:
            drift = tolerance.drift((residual / (np.sqrt(1 + uncertainty) * magnitude))[:, space.live])
        allowed = tolerance.agreement(size, magnitude, drift, uncertainty)
        ratio = (residual / allowed).astype(np.float32)
        return cls(
            space,
            block,
            tolerance,
            chosen,
            fit,
            leverage,
            uncertainty,
            residual,
            size,
            magnitude,
            drift,
            allowed,
            ratio,
        )

    @property
    def drifting(self) -> Array:
        """The units in which drift outweighs the rounding of storage."""
        return self.drift[:, 0] > self.tolerance.eps / 2

    def judge(self, units: Array, settled: Array) -> Proof:
        space, tolerance = self.space, self.tolerance
        ratio = self.ratio if space.live.all() else self.ratio[:, space.live]
        usable, agreeing = count(self.block.usable & space.live), count(self.chosen & space.live)
        near_miss = chance.near_miss_rate(ratio, usable)
        blind_guess = np.minimum(self.allowed.mean(axis=1) / self.magnitude[:, 0], 1 / 32)
        proven = settled & self.fit.determined & self._in_proportion()
        proven &= chance.convincing(usable, agreeing, space.rank, np.maximum(near_miss, blind_guess))

        # A value may hide an error as large as its tolerance, so no tolerance may pass what we promise.
        # Near misses imply such errors among the chosen too, each with about 25 times the variance of rounding.
        weights = (self.fit.values + self.block.offset) * space.scale
        promised = tolerance.promise(self.drift) * (largest(weights)[:, None] + tolerance.tiny) / space.scale
        share = self.allowed / promised
        proven &= share.max(axis=1) * np.sqrt(1 + 25 * near_miss * usable / agreeing) <= 1

        rows = np.flatnonzero(proven)
        needed = chance.witnesses_needed(1 - count(ratio <= 1) / np.maximum(usable, 1), near_miss)
        # A value that keeps a slack s can hide 1 / sqrt(s) times the tolerance.
        least_slack = np.maximum((2 * share.mean(axis=1)) ** 2, UNCHECKED)
        measures = (self.chosen, self.leverage, self.fit.inverse, needed, least_slack)
        rows = rows[chance.witnessed(space, *(measure[rows] for measure in measures))]

        pick = slice(None) if len(rows) == len(units) else rows
        blurred = chance.blurred(ratio[pick]) & ~self.drifting[pick]
        damaged = self._damaged(pick, promised[pick])
        return Proof(units[rows], self._polished(pick), damaged, self.drift[rows, 0], blurred)

    def _in_proportion(self) -> Array:
        """A loose fit to large damage has a magnitude, and so a tolerance, that dwarfs the sound values."""
        sound = self.drift[:, 0] <= ROUGH
        for unit in np.flatnonzero(~sound):
            stored = (self.block.target[unit] + self.block.offset[unit])[self.block.usable[unit] & self.space.live]
            sound[unit] = np.quantile(np.abs(stored), 0.25) > self.magnitude[unit, 0] / 10
        return sound

    def _damaged(self, rows: Array | slice, promised: Array) -> Array:
        """The values that disagree, in the units where one does so beyond doubt."""
        residual, drift = self.residual[rows], self.drift[rows]
        alarm = np.minimum(self.tolerance.alarm(self.size[rows], self.magnitude[rows], drift), promised)
        # Near a row space, a value a little off is more likely sound than hit, unless the fit is very loose.
        damaged = self.ratio[rows] > np.where((drift > ROUGH) & (drift < 0.05), np.float32(1.6), np.float32(1))
        if (zero := self.block.zero[rows]).any():
            damaged &= ~(zero & (self.size[rows] <= self.allowed[rows] + self.tolerance.tiny / self.space.scale))
        certain = damaged & (residual > alarm)
        if (drifting := self.drifting[rows] | self.tolerance.learns).any():
            # Values just off may be the tail of the drift, even of one too small to measure.
            # Flipped bits would fill the next octaves as well.
            slight = damaged & (residual <= alarm / 2)
            tail = drifting & (count(certain & (residual <= 32 * alarm)) < np.maximum(count(slight), 3))
            damaged &= ~(slight & tail[:, None])
        return damaged & certain.any(axis=1, keepdims=True)

    def _polished(self, rows: Array | slice) -> Array:
        """Small values are stored more finely. Weighing each by its own rounding restores most bit for bit."""
        values, drift = self.fit.values[rows], self.drift[rows]
        if (drift > self.tolerance.eps).all():
            return values
        floor = 1 / 32 + 5 * drift / self.tolerance.eps
        coarseness = (self.size[rows] / (self.magnitude[rows] * floor)).astype(np.float32)
        weights = self.chosen[rows] / (1 + coarseness * coarseness)
        correction = weighted_correction(self.space, self.block.target[rows] - values, weights)
        correction *= (np.abs(correction) <= self.allowed[rows]).all(axis=1, keepdims=True)
        return values + correction
