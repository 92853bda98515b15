"""Containers whose tensors are views of regions: strided, perhaps shared, in either byte order, perhaps cut off."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import as_strided

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UnsupportedError, UsageError, listing
from repair_cli.formats import runs
from repair_cli.formats.regions import FileRegion, LostRegion, Region, Spool
from repair_cli.formats.runs import ByteFile, Placement
from repair_cli.formats.tensors import AXES_LIMIT, Index, Location, Tensor, TensorFile, byte_order, loss_to_cut

# All tensors together may have REPEAT_RATIO times the bytes that they are views of, and REPEAT_ALLOWANCE more.
REPEAT_RATIO = 100  # one layer may be shared by every block of a network
REPEAT_ALLOWANCE = 1 << 30  # for masks that are expanded from one row
COMPARISON_LIMIT = 50_000  # pairs of interleaved views that are compared exactly; further ones count as overlapping
_OVERLAP_WORK = 1000  # candidate solutions that NumPy may try for one pair
# Stands for whatever followed the cut in an archive that does not say what it held, so that it never passes for whole.
UNKNOWN_REST = "(rest of the archive)"
UNKNOWN_REST_LOSS = "the file is cut short, and nothing says what else it held"


@dataclass(frozen=True)
class View:
    region: Region
    placement: Placement  # its type is in this machine's byte order
    swapped: bool = False  # the stored bytes are in the other order
    plain: bool = True  # its values mean what they say, with no scale, sign or index kept elsewhere
    is_placeholder: bool = False

    @property
    def nbytes(self) -> int:
        return math.prod(self.placement.shape) * self.placement.dtype.itemsize

    @property
    def missing(self) -> int:
        extent = self.placement.extent
        return min(max(extent.stop - self.region.present, 0), self.nbytes)


def unknown_rest(file: ByteFile) -> View:
    beyond_any_file = 1 << 62
    return View(FileRegion(file, beyond_any_file, 1), Placement.in_c_order(0, np.dtype(np.uint8), (1,)))


def placeholder(region: Region) -> View:
    """For an array that was lost together with its type and shape."""
    return View(region, Placement.in_c_order(0, np.dtype(np.uint8), (1,)), is_placeholder=True)


def is_possible(shape: tuple[int, ...]) -> bool:
    return len(shape) <= AXES_LIMIT and math.prod(filter(None, shape)) < 1 << 58  # NumPy counts bytes in 63 bits


class ForeignFile(TensorFile):
    """A container that is read and patched, and that only its own framework creates."""

    @classmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        raise UsageError(
            f"a {cls.format} file can be repaired but not created; end the output's name in .safetensors or .h5"
        )

    @property
    def metadata(self) -> Mapping[str, str]:
        return {}


class ViewFile(ForeignFile):
    def _adopt(self, views: Mapping[str, View], label: str, writable: bool) -> None:
        self._views, self._label, self._writable = views, label, writable
        self._written: dict[View, int] = {}  # each with a number of its own, from 1
        self._owners: dict[Region, FileRegion] = {}
        self._spool = Spool()
        first_names: dict[View, str] = {}
        self.tensors = tensors = {}
        for name, view in views.items():
            first = first_names.setdefault(view, name) if view.nbytes else name
            alias_of = None if first == name else first
            dtype, shape = view.placement.dtype, view.placement.shape
            tensors[name] = Tensor(name, dtype, shape, view.missing, alias_of, is_placeholder=view.is_placeholder)
        held = sum(region.present for region in {view.region for view in views.values()})
        spanned = sum(view.nbytes for view in views.values() if not view.missing)
        if spanned > (limit := REPEAT_RATIO * held + REPEAT_ALLOWANCE):
            raise UnsupportedError(
                f"the tensors of {label} repeat {held:,} bytes to fill {spanned:,}, and the limit is {limit:,}; "
                "save it without its expanded views"
            )

    def read(self, name: str, index: Index = ()) -> Array:
        view = self._views[name]
        values = runs.read(view.region, view.placement, index)
        return runs.swapped(values) if view.swapped else values

    def write(self, name: str, index: Index, values: Array) -> None:
        view = self._views[name]
        self._written.setdefault(view, len(self._written) + 1)
        values = np.asarray(values, order="C").reshape(view.placement.part(index).shape)
        if view in self._overlapping:
            mine, merged = self._claim(view, index), self.read(name, index)
            merged[mine] = values[mine]
            values = merged
        runs.write(view.region, view.placement, index, runs.swapped(values) if view.swapped else values)

    def _claim(self, view: View, index: Index) -> Array:
        """Which of these values the view may write: a shared value belongs to the first view that writes it.

        Each view is worked on from the bytes as they came, so a second would undo the first's repair, or add to
        its damage.
        """
        kind, number = np.dtype(np.uint32), self._written[view]
        if view.region not in self._owners:
            size = view.region.size * kind.itemsize
            self._owners[view.region] = owners = FileRegion(self._spool.file, self._spool.reserve(size), size)
            owners.crc_before = 0  # never looked at, so not worth computing
        at = view.placement
        placement = Placement(at.start * kind.itemsize, kind, at.shape, tuple(s * kind.itemsize for s in at.strides))
        numbers = runs.read(self._owners[view.region], placement, index)
        numbers[numbers == 0] = number
        runs.write(self._owners[view.region], placement, index, numbers)
        return numbers == number

    @cached_property
    def _overlapping(self) -> set[View]:
        """The views that share values with a different view."""
        by_region: dict[Region, set[View]] = defaultdict(set)
        for view in self._views.values():
            if view.nbytes:
                by_region[view.region].add(view)
        found: set[View] = set()
        budget = COMPARISON_LIMIT
        for views in by_region.values():
            reaching: list[View] = []
            for view in sorted(views, key=lambda view: view.placement.start):
                reaching = [other for other in reaching if other.placement.extent.stop > view.placement.start]
                if reaching and (budget := budget - len(reaching)) < 0:
                    found |= views
                    break
                if shared := [other for other in reaching if _share_bytes(other.placement, view.placement)]:
                    found.update(shared, [view])
                reaching.append(view)
        return found

    def loss(self, name: str) -> str | None:
        view, tensor = self._views[name], self.tensors[name]
        if name == UNKNOWN_REST and tensor.missing:
            return UNKNOWN_REST_LOSS
        if isinstance(view.region, LostRegion):
            return view.region.fault
        # A write further on lengthens the file, but restores nothing of this tensor.
        if missing := view.missing if view in self._written else tensor.missing:
            return loss_to_cut(missing, tensor.nbytes)
        return None if view in self._written else view.region.fault

    def extents(self, name: str) -> list[range]:
        view = self._views[name]
        at, offset = view.placement, view.region.offset
        if offset is None or self.tensors[name].alias_of or name == UNKNOWN_REST:
            return []
        start, stop = offset + at.extent.start, offset + at.extent.stop
        if at == without_idle_strides(Placement.in_c_order(at.start, at.dtype, at.shape)) or start == stop:
            return [range(start, stop)]
        # A single extent of the tensor's length would be taken to hold its values in C order.
        return [range(start, start + at.dtype.itemsize), range(start + at.dtype.itemsize, stop)]

    def is_cut(self, name: str) -> bool:
        """How much a compressed region lacks shows only once it is read."""
        region = self._views[name].region
        return super().is_cut(name) or (region.offset is None and region.is_cut)

    def location(self, name: str) -> Location | None:
        view = self._views[name]
        if view.region.offset is None or name == UNKNOWN_REST:
            return None
        return Location(view.region.offset + view.placement.start, view.placement.strides, byte_order(view.swapped))

    def unconvertible(self) -> list[str]:
        """Elsewhere each overlapping view would be a copy, and the repair of one would not reach the others."""
        return [name for name, view in self._views.items() if not view.plain or view in self._overlapping]

    def close(self) -> None:
        try:
            if self._writable:
                self._finish(whole=self._is_whole())
        finally:
            self.discard()

    def _is_whole(self) -> bool:
        """Whether no value is missing any more. A cut file must not grow past a value that was not restored."""
        cut = [name for name, tensor in self.tensors.items() if tensor.missing]
        lost = [name for name in cut if self.loss(name)]
        if lost and any(self._views[name].missing < self.tensors[name].missing for name in cut):
            raise FileError(
                f"{self._label} is cut short and cannot be completed without {listing(lost, most=3)}; "
                "write a .safetensors file to keep what was restored"
            )
        return not lost

    @abstractmethod
    def _finish(self, whole: bool) -> None:
        """Write what follows from the changed values."""

    def discard(self) -> None:
        self._writable = False
        self._spool.close()


def without_idle_strides(placement: Placement) -> Placement:
    """The stride of an axis of length 1 is arbitrary, and must not make two equal views differ."""
    shape = placement.shape
    strides = tuple(
        stride if length > 1 and all(shape) else 0 for length, stride in zip(shape, placement.strides, strict=True)
    )
    return Placement(placement.start if all(shape) else 0, placement.dtype, shape, strides)


def _share_bytes(first: Placement, second: Placement) -> bool:
    """NumPy decides this from addresses and strides alone, so the arrays need no memory behind them."""
    origin = np.zeros(1, np.uint8)
    arrays = [
        as_strided(origin, (2, *at.shape, at.dtype.itemsize), (at.start, *at.strides, 1))[1] for at in (first, second)
    ]
    try:
        return np.shares_memory(arrays[0], arrays[1], max_work=_OVERLAP_WORK)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True
