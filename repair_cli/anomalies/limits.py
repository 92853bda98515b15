"""How large a value may be before no clean model would hold it, given the others in its tensor."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from repair_cli.anomalies.bits import FLOAT16, FloatBits
from repair_cli.anomalies.series import Series
from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Store

SAMPLE = 1 << 15  # values; enough to place the 99th percentile
FEWEST_WEIGHTS = 32  # fewer values have no spread to go by, and may be constants of any size
FEWEST_WITNESSES = 8  # that agree on a huge scale, before it is believed
OTHER_SIGN = 0.02  # the share of the rarer sign above which values are weights, and not variances or counts
TAIL_RATIO = 2.0**6  # over the 99th percentile; folding batch norm into a convolution leaves very long tails
SCALE_SPREAD = 2.0**16  # over the lower quartile, in a tensor that is huge throughout


@dataclass(frozen=True)
class Allowance:
    """A stray exceeds both."""

    floor: float
    ratio: float  # over the upper quartile of the magnitudes


@dataclass(frozen=True)
class Allowances:
    matrix: Allowance
    vector: Allowance
    other: Allowance  # of one sign or very few: variances, second moments, counts and constants


# The largest seen in clean files, as value and ratio: 55 and 2^10.9 in a matrix with a long tail, 165 and 2^8.4 in a
# vector, and 1e8 and 2^13.6 in variances. A top exponent flip multiplies by 2^16 in float16, which leaves little room.
NARROW = Allowances(Allowance(2.0**5, 2.0**11), Allowance(2.0**8, 2.0**12), Allowance(2.0**10, 2.0**15))
WIDE = Allowances(Allowance(2.0**16, 2.0**14), Allowance(2.0**16, 2.0**14), Allowance(2.0**32, 2.0**24))
SCALES = Allowance(2.0, 2.0**12)  # each is the largest of its block, so they vary less; no top flip leaves one under 2


def always_sound(series: Series) -> int:
    """The bits of a magnitude up to which no tensor of this type has strays."""
    return _lowest_floor(series.layout, series.is_scales)


@cache
def _lowest_floor(layout: FloatBits, is_scales: bool) -> int:
    return layout.encode((SCALES if is_scales else _allowances(layout).matrix).floor)


def sample_of(store: Store, series: Series) -> Array:
    """The bits of evenly spread values that are finite and not zero. It is all of them, in a small or sparse tensor."""
    layout, taken = series.layout, []
    for piece in series.pieces(store):
        magnitudes = layout.magnitudes(piece.bits)
        usable = piece.bits[(magnitudes > 0) & (magnitudes < layout.infinity)]
        wanted = math.ceil(SAMPLE * len(piece.bits) / series.size)
        step = (len(usable) // max(wanted, 1)) | 1  # odd, so as not to keep to one column
        taken.append(usable[::step].astype(layout.unsigned))
    return np.concatenate(taken)


def limit_of(series: Series, sample: Array) -> int:
    """The bits of the largest magnitude that is not a stray."""
    values = series.layout.decode(sample)
    allowance = _allowance(series, values)
    magnitudes = np.sort(np.abs(values))
    if not len(magnitudes):
        return series.layout.encode(allowance.floor)
    limit = min(max(allowance.floor, allowance.ratio * _quantile(magnitudes, 0.75)), _ceiling(series, magnitudes))
    if len(within := magnitudes[magnitudes <= limit]) >= FEWEST_WEIGHTS:
        limit = max(limit, TAIL_RATIO * _quantile(within, 0.99))
    return series.layout.encode(limit)


def _allowances(layout: FloatBits) -> Allowances:
    return NARROW if layout == FLOAT16 else WIDE


def _allowance(series: Series, values: Array) -> Allowance:
    if series.is_scales:
        return SCALES
    allowances = _allowances(series.layout)
    if len(values) < FEWEST_WEIGHTS or not has_both_signs(values):
        return allowances.other
    return allowances.matrix if sum(length > 1 for length in series.tensor.shape) > 1 else allowances.vector


def has_both_signs(values: Array) -> bool:
    negative = int(np.count_nonzero(values < 0))
    return min(negative, len(values) - negative) > OTHER_SIGN * len(values)


def _ceiling(series: Series, magnitudes: Array) -> float:
    """Half way up the type's range, for tensors so small or so damaged that the quartile is itself a stray."""
    if series.layout == FLOAT16:
        return math.inf
    ceiling = 2.0 ** (series.layout.exponent_count // 4)
    if len(magnitudes) < FEWEST_WITNESSES:
        return ceiling
    return max(ceiling, SCALE_SPREAD * _quantile(magnitudes, 0.25))


def _quantile(ascending: Array, share: float) -> float:
    return float(ascending[int(share * (len(ascending) - 1))])
