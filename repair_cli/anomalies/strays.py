"""Values that no clean tensor would hold: NaN, Inf, huge ones, and the runs of garbage that are full of them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from repair_cli.anomalies.fills import meant_fills, round_magnitudes
from repair_cli.anomalies.limits import limit_of, sample_of
from repair_cli.anomalies.runs import Runs
from repair_cli.anomalies.series import Series
from repair_cli.core.floats import Array
from repair_cli.core.spread import SpreadCounter, part_edges
from repair_cli.formats.tensors import Store
from repair_cli.report import POSITIONS_LISTED, Spread, combined

# Random bytes have evenly spread exponents, so from an eighth to a half of them are strays. Even a flip in every
# value makes strays of only a sixteenth.
GARBAGE_DENSITY = 0.1
GARBAGE_GAP = 96  # values; at an eighth, so long a stretch without a stray has a chance of 3e-6
FEWEST_IN_GARBAGE = 12
LARGEST_CONSTANT = 8  # values; so few are settings of a graph, and no sample of weights
# A mask's -1e4 keeps a position bias that is added to it, where larger fills round that away.
BIASED_FILL, BIAS_SHARE, FEWEST_BIASED = -1e4, 0.05, 8


@dataclass(frozen=True)
class Bounds:
    """What tells a stray, as the bits of magnitudes."""

    series: Series
    limit: int
    fills: tuple[int, ...] = ()  # above the limit, but meant

    def huge(self, bits: Array) -> Array:
        """The places of finite strays."""
        magnitudes = self.series.layout.magnitudes(bits)
        places = np.flatnonzero((magnitudes > self.limit) & (magnitudes < self.series.layout.infinity))
        return places[~np.isin(magnitudes[places], self.fills)] if self.fills else places

    def not_finite(self, bits: Array) -> Array:
        return np.flatnonzero(self.series.layout.magnitudes(bits) >= self.series.layout.infinity)


@dataclass(frozen=True)
class StrayGroup:
    """The strays of one kind."""

    count: int = 0
    places: tuple[int, ...] = ()  # the first
    first_value: float = 0.0
    spread: Spread | None = None  # over the series

    def plus(self, places: Array, start: int, values: Array, size: int) -> "StrayGroup":
        if not len(places):
            return self
        listed = (start + places[: POSITIONS_LISTED - len(self.places)]).tolist()
        first_value = self.first_value if self.count else float(values[0])
        spread = combined(self.spread, SpreadCounter(part_edges(size)).add(start + places).spread)
        return StrayGroup(self.count + len(places), (*self.places, *listed), first_value, spread)


@dataclass(frozen=True)
class Strays:
    bounds: Bounds
    sample: Array  # the bits of sound values
    garbage: tuple[range, ...] = ()  # each from its first stray to its last
    # Outside the garbage:
    huge: StrayGroup = StrayGroup()
    minus_inf: StrayGroup = StrayGroup()
    plus_inf: StrayGroup = StrayGroup()
    nan: StrayGroup = StrayGroup()
    keeps_minus_inf: bool = False  # the tensor is a mask, so those are not strays

    @property
    def series(self) -> Series:
        return self.bounds.series

    @property
    def not_finite(self) -> int:
        return self.minus_inf.count + self.plus_inf.count + self.nan.count

    @property
    def count(self) -> int:
        return self.huge.count + self.not_finite + sum(map(len, self.garbage))

    @property
    def spread(self) -> Spread | None:
        garbage = SpreadCounter(part_edges(self.series.size)).add_runs(self.garbage).spread
        return combined(garbage, *(kind.spread for kind in (self.huge, self.minus_inf, self.plus_inf, self.nan)))


def find_strays(store: Store, series: Series, only_not_finite: bool = False) -> Strays:
    sample = sample_of(store, series)
    limit = series.layout.infinity - 1 if only_not_finite else limit_of(series, sample)
    bounds = _with_fills(store, Bounds(series, limit))
    garbage = _garbage(store, bounds)
    layout, kinds = series.layout, [StrayGroup()] * 4
    for piece in series.pieces(store):
        huge, not_finite = (
            places[~inside(garbage, piece.start + places)]
            for places in (bounds.huge(piece.bits), bounds.not_finite(piece.bits))
        )
        values = layout.decode(piece.bits[not_finite].astype(layout.unsigned))
        groups = huge, not_finite[values == -np.inf], not_finite[values == np.inf], not_finite[np.isnan(values)]
        kinds = [
            kind.plus(places, piece.start, layout.decode(piece.bits[places[:1]].astype(layout.unsigned)), series.size)
            for kind, places in zip(kinds, groups, strict=True)
        ]
    sound = sample[layout.magnitudes(sample) <= bounds.limit]
    return Strays(bounds, sound, garbage, huge=kinds[0], minus_inf=kinds[1], plus_inf=kinds[2], nan=kinds[3])


def inside(runs: tuple[range, ...], places: Array, margin: int = 0) -> Array:
    """Which places lie in one of these ascending runs, or within `margin` of it."""
    if not runs:
        return np.zeros(len(places), bool)
    starts, stops = np.array([(run.start - margin, run.stop + margin) for run in runs]).T
    return np.searchsorted(starts, places, side="right") > np.searchsorted(stops, places, side="right")


def _with_fills(store: Store, bounds: Bounds) -> Bounds:
    series, layout = bounds.series, bounds.series.layout
    if series.is_scales:
        return bounds
    round_counts, strays, biased = Counter[int](), 0, 0
    for piece in series.pieces(store):
        distinct, counts = np.unique(piece.bits[bounds.huge(piece.bits)], return_counts=True)
        magnitudes = layout.magnitudes(distinct)
        for place in np.flatnonzero(np.isin(magnitudes, round_magnitudes(layout))):
            round_counts[int(magnitudes[place])] += int(counts[place])
        biased += int(counts[np.abs(layout.decode(distinct) / BIASED_FILL - 1) < BIAS_SHARE].sum())
        strays += int(counts.sum())
    fills = meant_fills(layout, round_counts, strays, series.size <= LARGEST_CONSTANT)
    is_biased_mask = biased >= FEWEST_BIASED and 2 * biased > strays
    limit = layout.encode(-BIASED_FILL * (1 + BIAS_SHARE)) if is_biased_mask else 0
    return Bounds(series, max(bounds.limit, limit), tuple(fills))


def _garbage(store: Store, bounds: Bounds) -> tuple[range, ...]:
    """NaN and Inf do not count: a run of them is no sign that the values between them are wrong."""
    runs = Runs(GARBAGE_GAP, FEWEST_IN_GARBAGE)
    for piece in bounds.series.pieces(store):
        runs.add(piece.start + bounds.huge(piece.bits))
    found = runs.found().tolist()
    return tuple(range(start, stop) for start, stop, count in found if count >= GARBAGE_DENSITY * (stop - start))
