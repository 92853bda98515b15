"""A scan as a report: what kind of damage it looks like, and where it is."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from repair_cli.anomalies.series import position_in
from repair_cli.anomalies.strays import StrayGroup, Strays
from repair_cli.core.spread import SpreadCounter, part_edges
from repair_cli.evidence.values.scan import Scan
from repair_cli.report import POSITIONS_LISTED, Spread, Status, TensorReport, combined, place

ZERO = "the whole matrix is zero"
NOT_FINITE = "NaN or Inf that no digest or reference vouches for"
SAVED_SO = "NaN or Inf under a valid checksum, so it was saved so"

_BIT_ERRORS = "scattered huge values look like flipped bits, as from bad memory or a bad link"
_LOST_BLOCKS = "runs of zeros or garbage look like blocks lost to a bad disk or an interrupted copy"
ADVICE_IF_SAVED_SO = (
    "NaN or Inf that was saved so points to training that diverged, or to a cast that overflowed; "
    "another copy will hold it too, so go back to an earlier checkpoint"
)


def report_on(found: Scan, as_saved: bool = False) -> TensorReport:
    """Of a damaged tensor."""
    tensor, other = found.tensor, found.other_not_finite
    count = sum(map(len, found.zero_runs.holes)) + sum(strays.count for strays in found.strays)
    flat_indices = sorted({*chain(*map(_flat_indices, found.strays)), *_first(found.zero_runs.holes)})
    positions = [position_in(tensor, index) for index in flat_indices[:POSITIONS_LISTED]]
    return TensorReport(
        name=tensor.name,
        status=Status.UNREPAIRABLE,
        damaged_values=tensor.size if found.is_wiped else other.count if other else min(count, tensor.size),
        positions=tuple(other.positions if other else positions),
        spread=_spread(found),
        note=description(found, as_saved),
    )


def _spread(found: Scan) -> Spread | None:
    if found.other_not_finite:
        return found.other_not_finite.spread
    size = found.tensor.size
    holes = [range(size)] if found.is_wiped else found.zero_runs.holes
    zeros = SpreadCounter(part_edges(size)).add_runs(holes).spread if holes else None
    return combined(zeros, *(strays.spread for strays in found.strays))


def description(found: Scan, as_saved: bool = False) -> str:
    if found.is_wiped:
        return ZERO
    not_finite = SAVED_SO if as_saved else NOT_FINITE
    if found.other_not_finite:
        return not_finite
    parts = [_runs(found, found.zero_runs.holes, "a hole of zeros", "holes of zeros")] if found.zero_runs.holes else []
    for strays in found.strays:
        parts += _strays(found, strays, not_finite)
    return "; ".join(parts)


def remark(found: Scan) -> str:
    """On a tensor that passes."""
    if runs := found.zero_runs.ambiguous:
        zeros = _runs(found, runs, "a run of zeros", "runs of zeros")
        return f"{zeros}: whole rows, so taken to be meant, though also whole blocks of the file, as a hole would be"
    return found.meant


def likely_causes(damaged: Sequence[Scan]) -> list[str]:
    strays = [each for found in damaged for each in found.strays]
    causes = [_BIT_ERRORS] if any(each.huge.count for each in strays) else []
    if any(each.garbage for each in strays) or any(found.zero_runs.holes for found in damaged):
        causes.append(_LOST_BLOCKS)
    return causes


def _strays(found: Scan, strays: Strays, not_finite: str) -> Iterator[str]:
    series = strays.series
    noun = "block scale" if series.is_scales else "value"
    if strays.garbage:
        runs = [range(series.flat_index(run.start), series.flat_index(run.stop - 1) + 1) for run in strays.garbage]
        yield _runs(found, runs, "a run of garbage", "runs of garbage")
    if huge := strays.huge.count:
        first = f"{strays.huge.first_value:.3g} at {place(series.position(strays.huge.places[0]))}"
        what = f"a {noun} of {first} is" if huge == 1 else f"{huge:,} {noun}s, the first {first}, are"
        yield f"{what} far beyond the others, as after a flipped exponent bit"
    if strays.not_finite > 2 * len(strays.garbage):  # either end of garbage may be a NaN
        at = place(series.position(min(_places(strays.nan, strays.plus_inf, strays.minus_inf))))
        yield f"{not_finite}, {'in a block scale ' * series.is_scales}{'first ' * (strays.not_finite > 1)}at {at}"


def _runs(found: Scan, runs: Sequence[range], one: str, several: str) -> str:
    tensor, first, size = found.tensor, runs[0], found.tensor.dtype.itemsize
    span = f"from {place(position_in(tensor, first.start))} to {place(position_in(tensor, first.stop - 1))}"
    if found.origin is not None:
        span += f" (at byte {found.origin + first.start * size:,} of the file)"
    total = f"{sum(map(len, runs)) * size:,} bytes"
    return f"{one}, {total} {span}" if len(runs) == 1 else f"{len(runs):,} {several}, {total} in all, the first {span}"


def _flat_indices(strays: Strays) -> Iterator[int]:
    places = chain(_places(strays.huge, strays.nan, strays.plus_inf, strays.minus_inf), _first(strays.garbage))
    return map(strays.series.flat_index, places)


def _places(*kinds: StrayGroup) -> Iterator[int]:
    return chain(*(kind.places for kind in kinds))


def _first(runs: Iterable[range]) -> Iterator[int]:
    return islice(chain.from_iterable(runs), POSITIONS_LISTED)
