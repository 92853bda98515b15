"""Whether changed values fall where a missing sample of sparse inputs would put them.

A sample that the design lacks leaves an "error" in each column that it uses. Samples favour the columns that
other samples use, and mark the same columns in every unit. Damage does neither, or does so in long runs.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.independence.changes import SHARP, Changes

OVERSIZED = 4  # times a unit's largest weight: more than one sample's share of it can be
LONG_RUN = 2  # times the longest stretch of columns that any sample uses
SIZE_RANGE = 2  # a missing sample may be this many times sparser than the sparsest that is present
ACCIDENT = 1e-4  # the most chance that a likelihood ratio takes damage for a sample, or a sample for damage
SAMPLE_SHARES = (1, 1 / 2, 1 / 4, 1 / 8)  # of the changes; real damage may account for the rest
APART = 3  # wide noise puts as many errors just beyond OVERSIZED as within it
ACCIDENT_ALONE = 2e-3  # the same for each part of a single unit's changes, which have no other unit to compare with
FLIP_OCTAVES = 3
MISTAKEN_FLIPS, FEWEST_OTHERS = 0.25, 8  # the share and the number of large flips that may go unrecognised; generous
OVERLAP = 5  # standard deviations by which two units share more columns than chance gives
OVERLAPPING_PAIRS = 0.25  # among many units, one pair with a few changes each may share them by accident
FEW_UNITS = 8  # in a larger layer, a missing sample would have left its mark on a second unit


@dataclass(frozen=True)
class Usage:
    """How the samples use the columns."""

    counts: Array  # (p,): the samples that use each column
    chances: Array  # (samples + 1,): that a further sample uses a column, by that count
    sparsest: float  # the least share of the columns that a sample uses
    longest: int  # stretch of neighbouring columns that a sample uses

    @classmethod
    def of(cls, inputs: Array) -> "Usage":
        used = _differs_from_background(inputs)
        used = used[used.any(axis=1)] if used.any() else ~used
        counts = used.sum(axis=0)
        longest = max(int(_run_lengths(row).max()) for row in used[:: max(len(used) // 64, 1)])
        return cls(counts, _smoothed(counts, len(used)), float(used.mean(axis=1).min()), longest)

    def admits(self, hit: Array, visible: Array) -> bool:
        """Whether some samples could use this many of the visible columns. Dense ones leave none unused."""
        hits, columns = (hit & visible).sum(), visible.sum()
        enough = hits > 0 and (hits + 1) * SIZE_RANGE >= self.sparsest * columns
        return bool(enough and columns - hits <= SIZE_RANGE * (1 - self.sparsest) * columns)


def fall_like_samples(changes: Changes, inputs: Array, layer_units: int) -> bool:
    """Whether missing rows of the (n, p) `inputs` would explain where the changes are."""
    usage = Usage.of(inputs)
    hits = changes.changed & ~(changes.wiped | changes.larger_than(OVERSIZED) | _flipped_units(changes)[:, None])
    alone = len(hits) == 1 and layer_units <= FEW_UNITS
    sample_like = []
    for changed, hit, errors in zip(changes.changed, hits, changes.errors, strict=True):
        # Where plain damage struck, nothing shows whether a sample did too.
        visible = (hit | ~changed) & (_run_lengths(changed) <= LONG_RUN * usage.longest)
        if not usage.admits(hit, visible):
            continue
        if _favours_used_columns(usage, hit, visible, ACCIDENT / len(hits)):
            return True
        if alone and any(_favours_used_columns(usage, *part, ACCIDENT_ALONE) for part in _parts(errors, hit, visible)):
            return True
        if _log_likelihood_ratio(usage, hit, visible, 1) > math.log(ACCIDENT):
            sample_like.append((hit, visible))
    if alone:
        # Nothing speaks for a sample, and nothing against. The doubt goes to a model that may be clean.
        return bool(sample_like) and _stand_apart(hits, changes)
    overlaps = [_overlap(one, other, seen & too) for (one, seen), (other, too) in itertools.pairwise(sample_like)]
    return bool(overlaps) and bool(np.mean(np.array(overlaps) > OVERLAP) >= OVERLAPPING_PAIRS)


def _flipped_units(changes: Changes) -> Array:
    """(units,): those whose changes are mostly flipped bits. The rest of them are flips too small to tell.

    Flips spread over many octaves. A sample of zeros and ones leaves equal errors, which may be a power of two.
    """
    octaves = np.where(changes.errors != 0, np.log2(np.abs(changes.errors)), np.nan)
    spread = np.fmax.reduce(octaves, axis=1) - np.fmin.reduce(octaves, axis=1)
    few = changes.changed.sum(axis=1) < FLIP_OCTAVES
    mostly_flips = 2 * changes.flipped.sum(axis=1) > changes.changed.sum(axis=1)
    no_flips = ~changes.flipped & (np.abs(changes.errors) > SHARP * changes.noise)  # a flip so large would be told
    has_more = no_flips.sum(axis=1) > np.maximum(MISTAKEN_FLIPS * changes.changed.sum(axis=1), FEWEST_OTHERS)
    return mostly_flips & ~has_more & (few | (spread > FLIP_OCTAVES))


def _parts(errors: Array, hit: Array, visible: Array) -> Iterator[tuple[Array, Array]]:
    """The hits of each sign, and the smaller and larger of those: beneath damage, a sample's stand out in one."""
    for side in (hit & (errors > 0), hit & (errors < 0)):
        small = np.abs(errors) <= np.median(np.abs(errors[side])) if side.any() else side
        for part in (side, side & small, side & ~small):
            yield part, visible & (part | ~hit)


def _favours_used_columns(usage: Usage, hit: Array, visible: Array, accident: float) -> bool:
    # An unused column's weight is zero, which most flipped bits hardly change: that is no sign of a sample.
    seen = visible & (usage.counts > 0)
    return max(_log_likelihood_ratio(usage, hit, seen, share) for share in SAMPLE_SHARES) > -math.log(accident)


def _stand_apart(hits: Array, changes: Changes) -> bool:
    """Whether the errors of a sample's size are more than the middle of some wider noise."""
    just_beyond = changes.larger_than(OVERSIZED) & ~changes.larger_than(2 * OVERSIZED)
    return bool(hits.sum() > APART * just_beyond.sum())


def _log_likelihood_ratio(usage: Usage, hit: Array, seen: Array, share: float) -> float:
    """Samples that made this `share` of the hits, against damage that is blind to the inputs."""
    columns = np.bincount(usage.counts[seen], minlength=len(usage.chances))
    hits = np.bincount(usage.counts[seen & hit], minlength=len(usage.chances))
    rate = hits.sum() / max(columns.sum(), 1)
    if not 0 < rate < 1:
        return 0.0
    spared = _unused_by_samples(usage.chances, columns, 1 - share * rate) * (1 - rate) / (1 - share * rate)
    spared = np.clip(spared, 1e-12, 1 - 1e-12)
    return float(hits @ np.log((1 - spared) / rate) + (columns - hits) @ np.log(spared / (1 - rate)))


def _unused_by_samples(chances: Array, columns: Array, share: float) -> Array:
    """The chance, by count, that a column goes unused by as many samples as leave `share` of all unused."""
    low, high = -20.0, 20.0  # the logarithm of that number, which need not be whole
    for _ in range(24):
        middle = (low + high) / 2
        unused = (1 - chances) ** math.exp(middle)
        low, high = (middle, high) if unused @ columns > share * columns.sum() else (low, middle)
    return unused


def _overlap(one: Array, other: Array, visible: Array) -> float:
    """How far two masks agree beyond chance, in standard deviations."""
    return float(np.corrcoef(one[visible], other[visible])[0, 1] * math.sqrt(visible.sum())) if visible.sum() > 2 else 0


def _differs_from_background(inputs: Array) -> Array:
    """A column's background is the value that most samples share: zero, or its image under a normalisation."""
    fingerprints = inputs @ np.cos(np.arange(inputs.shape[1]))
    rows = inputs[np.sort(np.unique(fingerprints, return_index=True)[1])]  # a repeated row is no background
    middle = np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]
    common = (rows == middle).sum(axis=0) >= max(len(rows) / 2, 2)
    usual = np.sort(middle[common])[common.sum() // 2] if common.any() else 0  # for columns that most samples use
    return rows != np.where(common, middle, usual)


def _smoothed(counts: Array, samples: int) -> Array:
    """Shrink each count's share towards the mean, as far as chance explains their spread (beta-binomial)."""
    mean = float(np.clip(counts.mean() / samples, 1e-6, 1 - 1e-6))
    excess = (counts.var() / (samples * mean * (1 - mean)) - 1) / max(samples - 1, 1)
    prior_samples = 1 / np.clip(excess, 1e-6, 0.5) - 1
    chances = (np.arange(samples + 1) + prior_samples * mean) / (samples + prior_samples)
    # A new sample brings about as many new columns as each present one has to itself (Good and Turing).
    unused, used_once = (counts == 0).sum(), (counts == 1).sum()
    chances[0] = min((used_once + 1) / samples / max(unused, 1), chances[1])
    return chances


def _run_lengths(mask: Array) -> Array:
    """For each entry, the length of the stretch of true ones that it is in, or 0."""
    stretch = np.cumsum(~mask)
    return np.bincount(stretch, mask)[stretch] * mask
