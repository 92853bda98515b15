"""What `verify` need not decode: the inside of a long run that is plainly overwritten.

Such a run touches every codeword, so that decoding it is a pass over all the data. Yet its blocks' checksums already
show that it is damaged, and the number of rows that it spoils shows that sound checks will restore it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from repair_cli.evidence.parity.changes import Comparison, overlaps, structure_of
from repair_cli.evidence.parity.decoding import Copy, stripes_to_decode
from repair_cli.evidence.parity.geometry import Geometry
from repair_cli.evidence.parity.manifest import Manifest
from repair_cli.evidence.parity.placement import Placement
from repair_cli.evidence.parity.text import is_text
from repair_cli.formats.tensors import TensorFile

FEWEST_STRIPES = 16  # about 256 MiB; less is decoded in a fraction of a second, which an exact count is worth
MOST_WORK = 0.5  # of a full decoding; it is spent in vain if the sample does not bear the presumption out
# Of the bytes that were decoded in a presumed run. Zeros and garbage change 99.6%; retraining keeps many exponents.
WRONG_SHARE = 0.99


def may_presume(manifest: Manifest, placements: Mapping[int, Placement]) -> bool:
    """Whether the work is long, and its success certain if the checks are sound."""
    if not all(p.source and p.source.size == p.record.member.size for p in placements.values()):
        return False
    stripes = stripes_to_decode(manifest, placements)
    return len(stripes) >= FEWEST_STRIPES and all(manifest.geometry.can_erase(len(rows)) for _, rows in stripes)


def with_presumptions(
    manifest: Manifest, placements: Mapping[int, Placement], files: Mapping[Path, TensorFile]
) -> Mapping[int, Placement] | None:
    """None if that saves too little work. `files` are the models among the members."""
    presumed = {n: replace(p, presumed=_insides(manifest, p, files)) for n, p in placements.items()}
    saves = len(stripes_to_decode(manifest, presumed)) <= MOST_WORK * len(stripes_to_decode(manifest, placements))
    return presumed if saves else None


def is_borne_out(manifest: Manifest, copies: Mapping[int, Copy]) -> bool:
    """The stripes that were decoded for the other blocks cross every presumed run, and so are a sample of it."""
    placements = {number: copy.placement for number, copy in copies.items()}
    stripes = [columns for columns, _ in stripes_to_decode(manifest, placements)]
    for number, copy in copies.items():
        assert copy.placement.source
        for run in copy.placement.presumed:
            sample = _sample(manifest.geometry, stripes, run, manifest.starts[number])
            wrong = Comparison(copy.placement.source.path, copy.path, sample).count([run])
            if wrong <= WRONG_SHARE * sum(map(len, sample)):
                return False
    return True


def _insides(manifest: Manifest, placement: Placement, files: Mapping[Path, TensorFile]) -> tuple[range, ...]:
    """Runs of a row or more. Each block at the end of a run or of a tensor is left out, so those are known exactly."""
    record, source = placement.record, placement.source
    assert source
    damage, size = record.runs(~placement.sound), record.member.size
    if file := files.get(source.path):
        if any(any(overlaps(gap, damage)) for gap in structure_of(file, size)):
            return ()  # what the file says of its tensors cannot be trusted
        extents = [extent for name in file.tensors for extent in file.extents(name)]
    elif manifest.models or is_text(source.path):
        return ()  # it may be a model that no longer opens, or an edited text
    else:
        extents = []
    is_inside = ~placement.sound
    ends = np.array([(run.start, run.stop - 1) for run in (*damage, *extents) if run], np.int64).ravel()
    is_inside[ends[ends < size] // record.block] = False
    return tuple(run for run in record.runs(is_inside) if len(run) >= manifest.geometry.row_size)


def _sample(geometry: Geometry, stripes: Sequence[range], run: range, file_start: int) -> list[range]:
    """The bytes of a file's `run` that lie in these stripes."""
    rows = range((file_start + run.start) // geometry.row_size, (file_start + run.stop) // geometry.row_size + 1)
    starts = (row * geometry.row_size - file_start for row in rows)
    return list(overlaps(run, [range(at + 2 * s.start, at + 2 * s.stop) for at in starts for s in stripes]))
