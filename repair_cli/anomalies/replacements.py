"""The likeliest value for each stray: what it was before one flip, or else a neutral one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repair_cli.anomalies.limits import SAMPLE, has_both_signs
from repair_cli.anomalies.series import Piece
from repair_cli.anomalies.strays import GARBAGE_GAP, Strays, inside
from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Store

HEADROOM = 2.0  # over the largest sound value: a clean tensor could hold that much
NEUTRAL = -1  # in place of a bit's number


@dataclass(frozen=True)
class Replacements:
    """Those of one piece."""

    piece: Piece
    places: Array  # in the piece
    bits: Array  # the new values
    flipped: Array  # the bit that was flipped back in each, or NEUTRAL
    in_garbage: Array


def replacements(store: Store, strays: Strays, undo_flips: bool = True) -> Iterator[Replacements]:
    """In garbage, values that a clean tensor could hold are left: where it ends is not known, and they are small."""
    bounds, layout = strays.bounds, strays.series.layout
    plausible = _largest_plausible(store, strays)
    neutral = _neutral(strays)
    counts = np.bincount(layout.exponents(strays.sample), minlength=layout.exponent_count)
    for piece in strays.series.pieces(store):
        bits = piece.bits.astype(layout.unsigned)
        magnitudes = layout.magnitudes(bits)
        large = np.flatnonzero(magnitudes > plausible)
        is_mask_fill = strays.keeps_minus_inf & (bits[large] == layout.sign | layout.infinity)
        large = large[~(is_mask_fill | np.isin(magnitudes[large], bounds.fills))]
        in_garbage = inside(strays.garbage, piece.start + large, GARBAGE_GAP)
        is_chosen = in_garbage | (magnitudes[large] > bounds.limit)
        places, in_garbage = large[is_chosen], in_garbage[is_chosen]
        if len(places):
            restored, flipped = _unflipped(bits[places], strays, counts, plausible)
            flipped[in_garbage | (not undo_flips)] = NEUTRAL
            restored[flipped == NEUTRAL] = neutral
            yield Replacements(piece, places, restored, flipped, in_garbage)


def _largest_plausible(store: Store, strays: Strays) -> int:
    """The bits of a magnitude, judged by the sound values away from any garbage."""
    layout, limit, peak = strays.series.layout, strays.bounds.limit, 0
    for piece in strays.series.pieces(store):
        magnitudes = layout.magnitudes(piece.bits)
        higher = np.flatnonzero((magnitudes > peak) & (magnitudes <= limit))
        peak = int(magnitudes[higher[~inside(strays.garbage, piece.start + higher, GARBAGE_GAP)]].max(initial=peak))
    largest = float(layout.decode(np.array([peak], layout.unsigned))[0])
    return min(layout.encode(HEADROOM * largest), limit) if peak else limit


def _neutral(strays: Strays) -> int:
    """The median for gains and variances, where zero is an extreme. Else -0, which no one takes for a hole."""
    layout = strays.series.layout
    values = layout.decode(strays.sample)
    is_mostly_zero = 4 * len(values) < min(strays.series.size - strays.count, SAMPLE)
    if strays.series.is_scales or is_mostly_zero or not len(values) or has_both_signs(values):
        return layout.sign
    return layout.encode(float(np.median(values)))


def _unflipped(bits: Array, strays: Strays, counts: Array, plausible: int) -> tuple[Array, Array]:
    """Each with the exponent bit cleared that makes it most like the sound values, and that bit; or NEUTRAL."""
    layout = strays.series.layout
    numbers = layout.mantissa_bits + np.arange(layout.exponent_bits)[::-1]  # the top bit first, so that it wins a tie
    restored, flipped, best = bits.copy(), np.full(len(bits), NEUTRAL), np.full(len(bits), -1)
    # Arithmetic makes just this NaN, which says nothing of what was there; 1.5 alone would flip to it.
    is_computed = layout.magnitudes(bits) == layout.infinity | 1 << (layout.mantissa_bits - 1)
    for number in numbers.tolist():
        candidates = bits ^ (1 << number)
        support = counts[layout.exponents(candidates)]
        is_better = (layout.magnitudes(candidates) <= plausible) & (support > best) & ~is_computed
        restored[is_better], flipped[is_better], best[is_better] = candidates[is_better], number, support[is_better]
    return restored, flipped
