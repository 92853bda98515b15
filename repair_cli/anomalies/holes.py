"""Long runs of zero bytes. A hole starts and ends on the file's blocks, and meant zeros on the tensor's rows."""

import math
from dataclasses import dataclass

import numpy as np

from repair_cli.anomalies.runs import Runs
from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Store, Tensor

FILE_BLOCK = 4096  # bytes
SHORTEST_HOLE = FILE_BLOCK // 2  # the larger part of a block that two tensors share
SHORTEST_ROW = 16  # values; a convolution's kernel is too short to count as a row
LONGEST_KERNEL = FILE_BLOCK // 8  # bytes; eight or more in a row would have had to be pruned, and no others
ROUND_WIDTH = 64  # values; pruned blocks, and the parts of a fused bias or a flattened model, start on multiples of it
SPARSEST = 0.6  # the share of zeros elsewhere above which a run could end anywhere; 2:4 pruning leaves 0.5
STRETCH_CHANCE = 1e-4  # that the zeros beside a run lengthen it by more than the slack
FEWEST_DISTINCT = 16  # among the first values; a table of flags or a mask has fewer
FIRST_VALUES = 1024
# A run that is on no block of the file is a hole only where nothing else could explain it.
DENSE = 1e-3  # the share of zeros elsewhere
MOST_OFF_BLOCKS = 4  # more such runs are a pattern, as in a filter bank


@dataclass(frozen=True)
class ZeroRuns:
    """In flat indices."""

    holes: tuple[range, ...] = ()
    ambiguous: tuple[range, ...] = ()  # on rows and on blocks alike, so that nothing tells which they are


@dataclass(frozen=True)
class _Zeros:
    ends: Array  # (runs, 2): the start and stop of each long run
    elsewhere: int  # how many lie in none of them
    distinct: int  # among the first other values


def find_holes(store: Store, tensor: Tensor, origin: int | None) -> ZeroRuns:
    """`origin` is the byte of its file at which the tensor starts, if it lies there in one run."""
    zeros = _zeros(store, tensor)
    ends = zeros.ends
    covered = int(np.diff(ends).sum())
    share = zeros.elsewhere / max(tensor.size - covered, 1)
    if not len(ends) or share > SPARSEST or zeros.distinct < FEWEST_DISTINCT:
        return ZeroRuns()
    slack = int(math.log(STRETCH_CHANCE) / math.log(share)) if share else 0
    row = _row_length(tensor)
    at_edge = (ends == 0) | (ends == tensor.size)
    on_rows = at_edge | _reaches(ends, row, slack)
    is_meant = (on_rows | _recurs(ends, row)).all(axis=1)
    on_blocks = _on_blocks(ends, at_edge, tensor, origin, slack)
    holes, off_blocks = on_blocks & ~is_meant, ~on_blocks & ~is_meant
    if holes.sum() <= off_blocks.sum():  # of many runs, one may be on blocks by chance
        holes[:] = False
    if off_blocks.sum() <= MOST_OFF_BLOCKS and _is_dense_matrix(tensor, zeros.elsewhere, covered):
        is_long = np.diff(ends)[:, 0] * tensor.dtype.itemsize >= FILE_BLOCK
        is_pruned_block = (ends % row % ROUND_WIDTH == 0).all(axis=1)
        holes |= ~is_meant & is_long & ~on_rows.any(axis=1) & ~is_pruned_block
        if on_blocks.all() and _are_kernels(tensor, row):
            holes |= is_long & ~_reaches(ends, tensor.size // tensor.shape[0], slack).any(axis=1)
    ambiguous = on_blocks & ~holes if on_blocks.all() else np.zeros_like(holes)
    return ZeroRuns(*(tuple(range(*pair) for pair in ends[chosen].tolist()) for chosen in (holes, ambiguous)))


def _zeros(store: Store, tensor: Tensor) -> _Zeros:
    """Only +0 counts: a hole leaves no sign bit, and multiplying by a mask leaves many."""
    runs = Runs(gap=1, fewest=SHORTEST_HOLE // tensor.dtype.itemsize)
    start = total = distinct = 0
    for index in tensor.pieces():
        bits = store.read(tensor.name, index).reshape(-1).view(f"u{tensor.dtype.itemsize}")
        places = np.flatnonzero(bits == 0)
        runs.add(start + places)
        if distinct < FEWEST_DISTINCT:
            distinct = len(np.unique(bits[bits != 0][:FIRST_VALUES]))
        start, total = start + len(bits), total + len(places)
    found = runs.found()
    return _Zeros(found[:, :2], total - int(found[:, 2].sum()), distinct)


def _row_length(tensor: Tensor) -> int:
    lengths = [math.prod(tensor.shape[axis:]) for axis in range(len(tensor.shape))]
    rows = [length for length in lengths if 1 < length < tensor.size]
    return min((length for length in rows if length >= SHORTEST_ROW), default=max(rows, default=ROUND_WIDTH))


def _are_kernels(tensor: Tensor, row: int) -> bool:
    """Such rows lie on a file's blocks too often to speak for zeros that start and end inside a filter."""
    return len(tensor.shape) > 2 and tensor.shape[0] > 1 and row * tensor.dtype.itemsize <= LONGEST_KERNEL


def _reaches(ends: Array, period: int, slack: int) -> Array:
    """(runs, 2): whether each end is on a multiple of `period`, or at most `slack` outside one."""
    return (ends * [-1, 1]) % period <= slack


def _recurs(ends: Array, row: int) -> Array:
    """(runs, 2): whether the next row or the last has the same edge, as blocks, bands and triangles do."""
    shifts = [sign * row + slope for sign in (-1, 1) for slope in (-1, 0, 1)]
    return np.column_stack([np.isin(edges[:, None] + shifts, edges).any(axis=1) for edges in ends.T])


def _on_blocks(ends: Array, at_edge: Array, tensor: Tensor, origin: int | None, slack: int) -> Array:
    """(runs,): whether each could be the tensor's part of whole blocks. A block may begin inside a value."""
    if origin is None:
        return np.zeros(len(ends), bool)
    size = tensor.dtype.itemsize
    offsets = origin + ends * size + [-(size - 1), size - 1]
    starts, stops = (at_edge | _reaches(offsets, FILE_BLOCK, (slack + 2) * size - 2)).T
    return starts & stops


def _is_dense_matrix(tensor: Tensor, zeros_elsewhere: int, covered: int) -> bool:
    """With too few other zeros for a dead column, which would push the ends of dead rows off the rows."""
    rest = tensor.size - covered
    is_matrix = sum(length > 1 for length in tensor.shape) > 1
    return is_matrix and rest > covered and zeros_elsewhere < rest * min(DENSE, 0.5 / _row_length(tensor))
