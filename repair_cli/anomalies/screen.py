"""One quick pass that clears nearly every sound tensor, so that only the rest are studied."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from repair_cli.anomalies.holes import SHORTEST_HOLE
from repair_cli.anomalies.limits import always_sound
from repair_cli.anomalies.series import Series
from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Store, Tensor

BLOCK = SHORTEST_HOLE // 2  # bytes; every hole covers a whole block, wherever it starts


@dataclass(frozen=True)
class Screening:
    large: tuple[Series, ...]  # those that hold NaN, Inf or a value that might be a stray
    has_zero_block: bool
    is_zero: bool


def screen(store: Store, tensor: Tensor, series: Sequence[Series]) -> Screening:
    peaks = [0] * len(series)
    has_zero_block, is_zero, flat_start = False, True, 0
    for index in tensor.pieces():
        values = store.read(tensor.name, index)
        if tensor.packed:
            block_peaks = _block_peaks(values.reshape(-1))
            found = [each.layout.magnitudes(each.within(values, flat_start)).max(initial=0) for each in series]
        else:
            bits = series[0].layout.of(values)
            bits &= series[0].layout.sign - 1  # in place, while the piece is in the cache
            block_peaks = _block_peaks(bits)
            found = [block_peaks.max()]
        peaks = [max(peak, int(new)) for peak, new in zip(peaks, found, strict=True)]
        has_zero_block = has_zero_block or not block_peaks.all()
        is_zero = is_zero and not block_peaks.any()
        flat_start += values.size
    large = tuple(each for each, peak in zip(series, peaks, strict=True) if peak > always_sound(each))
    return Screening(large, has_zero_block, is_zero)


def _block_peaks(unsigned: Array) -> Array:
    return np.maximum.reduceat(unsigned, np.arange(0, len(unsigned), BLOCK // unsigned.itemsize))
