"""Parts of a dataset, each an index with a start and a stop on every axis."""

import itertools
from collections.abc import Iterator, Sequence

from repair_cli.formats.hdf5.messages import Entry
from repair_cli.formats.tensors import Index, Tensor


def explicit(tensor: Tensor, index: Index) -> Index:
    return tuple(slice(span.start, span.start + len(span)) for span in tensor.bounds(index))


def shape_of(box: Index) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def corner_of(box: Index) -> tuple[int, ...]:
    return tuple(span.start for span in box)


def overlap(left: Index, right: Index) -> Index:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(left, right, strict=True))


def hull_of(boxes: Sequence[Index]) -> Index:
    return tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in zip(*boxes, strict=True))


def relative(part: Index, whole: Index) -> Index:
    """Where `part` lies in an array that holds `whole`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True))


def chunks_met(entry: Entry, box: Index) -> Iterator[Index]:
    """Each chunk that `box` meets, whole but for what lies past the dataset's edge."""
    assert entry.chunks
    axes = [
        [slice(start, min(start + step, length)) for start in range(span.start // step * step, span.stop, step)]
        for span, step, length in zip(box, entry.chunks, entry.shape, strict=True)
    ]
    return itertools.product(*axes)
