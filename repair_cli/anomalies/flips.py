"""Single exponent bits whose flipping would put a stray value back among the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repair_cli.anomalies.bits import FLOAT_BITS, FloatBits
from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Store

MOST_FLIPS = 1 << 16  # bounds the memory on a tensor that is all garbage
LEAST_ODDS = 4.0  # as a power of two: how much commoner the restored exponent must be than the one found
BULK_GAP = 2  # empty octaves that end the bulk of a tensor's magnitudes
# How fast counts fall away from the bulk, in powers of two an octave. Any smooth density halves towards zero.
FALL_BELOW, FALL_ABOVE = 1.0, 3.0
OWN_DISCOUNT = 0.75  # taken off each count, so that a lone value hardly speaks for itself


@dataclass(frozen=True)
class Flip:
    index: int  # flat, in C order
    bit: int  # within the value, 0 being the least significant


def likely_flips(store: Store, name: str) -> list[Flip]:
    """The most likely first. One value may have several, of which at most one is right; none is proven."""
    tensor = store.tensors[name]
    if not (layout := FLOAT_BITS.get(tensor.dtype.name)) or tensor.missing:
        return []
    counts = np.zeros(layout.exponent_count, np.intp)
    for _, exponents in _nonzero_exponents(store, name, layout):
        counts += np.bincount(exponents, minlength=len(counts))
    odds = _odds(counts, layout)
    is_suspect = odds.max(axis=1) >= LEAST_ODDS
    if not counts[is_suspect].any():
        return []
    best = np.empty((0, 3))  # odds, index, bit
    for indices, exponents in _nonzero_exponents(store, name, layout):
        suspects = np.flatnonzero(is_suspect[exponents])
        their_odds = odds[exponents[suspects]]
        which, bits = np.nonzero(their_odds >= LEAST_ODDS)
        best = np.vstack([best, np.column_stack([their_odds[which, bits], indices[suspects[which]], bits])])
        best = best[np.argsort(-best[:, 0], kind="stable")[:MOST_FLIPS]]
    return [Flip(int(index), layout.mantissa_bits + int(bit)) for _, index, bit in best]


def _nonzero_exponents(store: Store, name: str, layout: FloatBits) -> Iterator[tuple[Array, Array]]:
    """The flat indices and the exponents of the values other than zero, piece by piece."""
    start = 0
    for index in store.tensors[name].pieces():
        bits = layout.of(store.read(name, index))
        nonzero = np.flatnonzero(layout.magnitudes(bits))
        yield start + nonzero, layout.exponents(bits[nonzero])
        start += len(bits)


def _odds(counts: Array, layout: FloatBits) -> Array:
    """(exponents,) -> (exponents, exponent bits): log2 of how much commoner each becomes with that bit flipped."""
    expected = _log_expected(counts)
    flipped = np.arange(len(counts))[:, None] ^ (1 << np.arange(layout.exponent_bits))
    odds = expected[flipped] - expected[:, None]
    is_plausible = expected[flipped] >= min(expected.max(), 0) - LEAST_ODDS
    return np.where(is_plausible, odds, -np.inf)


def _log_expected(counts: Array) -> Array:
    """log2 of how many values of each exponent the clean tensor would hold."""
    exponents = np.arange(len(counts))
    held = np.flatnonzero(counts[:-1])
    groups = np.split(held, np.flatnonzero(np.diff(held) > BULK_GAP) + 1)
    if len(held):
        bulk = max(groups, key=lambda group: counts[group].sum())
        heights = np.log2(counts[bulk] - OWN_DISCOUNT)
    else:
        bulk, heights = np.array([len(counts) // 2 - 1]), np.zeros(1)  # with nothing to go by, values are about 1
    distance = exponents[:, None] - bulk
    expected = (heights - np.where(distance > 0, FALL_ABOVE * distance, -FALL_BELOW * distance)).max(axis=1)
    expected[-1] = expected.min() - LEAST_ODDS
    return expected
