"""The report on each tensor, which keeps what a design has said of it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from repair_cli.core.floats import is_extension
from repair_cli.evidence.checksums.staging import Flipped, FlippedValue, Position
from repair_cli.evidence.damaged_values import DamagedValues
from repair_cli.formats.tensors import Store
from repair_cli.report import POSITIONS_LISTED, Guess, Status, TensorReport

DESIGN_FALLS_SHORT = "; the design's repair may not be all that it needs, since some tensors there are unchecked"
_WITHOUT_DESIGN = "`repair` without --design restores the bytes that were saved"
_UNDECIDED = (Status.UNREPAIRABLE, Status.APPROXIMATE)  # by a design, which has not seen the restored bytes

Hits = Mapping[Position, FlippedValue]


def intact(tensors: Iterable[TensorReport]) -> Iterator[TensorReport]:
    """Those on which nothing else has a verdict. A checksum cannot overrule a design: damage may be older than it."""
    return (replace(tensor, status=Status.INTACT) for tensor in tensors if tensor.status == Status.UNCHECKED)


def failed(earlier: TensorReport, note: str) -> TensorReport:
    both = "; ".join(filter(None, (note, earlier.note)))
    return replace(earlier, status=Status.UNREPAIRABLE, note=both, conclusive=True)


def found_more(earlier: TensorReport, hits: Hits) -> bool:
    """Whether a design restored any value but these."""
    are_among_hits = len(earlier.positions) == earlier.damaged_values and hits.keys() >= set(earlier.positions)
    return earlier.status == Status.REPAIRED and not are_among_hits


def unflipped(earlier: TensorReport, hits: Hits, proof: str) -> TensorReport:
    found = f"flipped bits in {len(hits):,} of its values; with those undone, {proof} holds"
    return _restored(replace(earlier, damaged_values=len(hits), positions=_first(hits), spread=None), found)


def moved_back(earlier: TensorReport, proof: str) -> TensorReport:
    return _restored(earlier, f"shifted by a repeated block; moved back, the file has {proof}")


def _restored(earlier: TensorReport, note: str) -> TensorReport:
    if earlier.status in _UNDECIDED:
        return replace(earlier, note=f"{note}, so {_WITHOUT_DESIGN}", conclusive=True)
    return replace(earlier, status=Status.REPAIRED, tolerance=0.0, note=note)


def with_nan_left(restored: TensorReport, store: Store, hits: Hits) -> TensorReport:
    """`hits` are the values that `store` does not hold in their restored form."""
    tensor = store.tensors[restored.name]
    if not (tensor.dtype.kind in "fc" or is_extension(tensor.dtype)):
        return restored
    left = DamagedValues(tensor)
    with np.errstate(invalid="ignore"):
        for index in tensor.pieces():
            left.add(index, np.isnan(store.read(tensor.name, index)))
        undone = sum(
            int(np.isnan(h.decoded(h.found))[0]) - int(np.isnan(h.decoded(h.original))[0]) for h in hits.values()
        )
    if left.count == undone:
        return restored
    return replace(
        restored,
        status=Status.UNREPAIRABLE,
        damaged_values=restored.damaged_values + left.count - undone,
        positions=tuple(sorted({*restored.positions, *left.positions})[:POSITIONS_LISTED]),
        spread=left.spread,
        note=f"{restored.note}; but it was saved with NaN, which stays",
    )


def guessed(earlier: TensorReport, hits: Hits, reason: str) -> TensorReport:
    guesses = tuple(
        Guess(position=at, was=hits[at].text(hits[at].found), now=hits[at].text(hits[at].original), reason=reason)
        for at in _first(hits)
    )
    return replace(
        earlier, status=Status.APPROXIMATE, damaged_values=len(hits), positions=_first(hits), guesses=guesses
    )


def _first(hits: Hits) -> tuple[Position, ...]:
    return tuple(sorted(hits)[:POSITIONS_LISTED])


def stray_bits(found: Flipped, label: str) -> str:
    offsets = ", ".join(f"{position:,}" for position in sorted(found.elsewhere)[:3])
    return f"a bit of {label} that lies in no value is flipped, at offset {offsets}"


def reason_for_guess(chance: float) -> str:
    return f"a flipped bit that the CRC-32 locates; {_as_accident(chance)}"


def lone_bit_would_explain(chance: float) -> str:
    return f"; flipping one bit back would make it hold, but {_as_accident(chance)}"


def _as_accident(chance: float) -> str:
    return f"that is no proof, since worse damage has a 1 in {1 / chance:,.0f} chance of passing for one flipped bit"
