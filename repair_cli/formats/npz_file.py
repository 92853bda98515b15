"""NumPy's .npz: a zip archive with one .npy file for each array."""

import re
from pathlib import Path

import numpy as np

from repair_cli.core.floats import DType
from repair_cli.errors import UnsupportedError
from repair_cli.formats.archive.archive import Archive, explained
from repair_cli.formats.archive.records import BrokenArchive
from repair_cli.formats.regions import Region
from repair_cli.formats.runs import Placement
from repair_cli.formats.tensors import Checksum
from repair_cli.formats.views import (
    UNKNOWN_REST,
    View,
    ViewFile,
    is_possible,
    placeholder,
    unknown_rest,
    without_idle_strides,
)

HEADER_LIMIT = 10_240  # bytes; NumPy itself refuses a header of over 10,000
_NUMBER_TYPE = re.compile(r"[<>|=]?(b1|[iu][1248]|f[248]|c8|c16)")
_START = re.compile(rb"\x93NUMPY(?:\x01\x00(..)|[\x02\x03]\x00(....))", re.DOTALL)
_TYPE = re.compile(rb"'descr': *'([^']*)'")
_ORDER = re.compile(rb"'fortran_order': *(True|False)")
_SHAPE = re.compile(rb"'shape': *\(((?:\d{1,19}L?(?:, *|(?=\))))*)\)")  # Python 2 wrote 3L


class NpzFile(ViewFile):
    format = "npz"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._passed_over: list[str] = []
        self._homes: dict[str, str] = {}
        with explained(label):
            self._archive = Archive(path, label, writable)
            try:
                self._adopt(self._find_views(), label, writable)
            except BaseException:
                self._archive.close()
                raise
        self.flaws = self._archive.flaws

    def _find_views(self) -> dict[str, View]:
        archive, views = self._archive, {}
        archive.require_names(lambda name: False)
        cut = archive.cut.name if archive.cut and not archive.cut.has_descriptor else None
        if cut:
            archive.admit_cut()
        for member in archive.members:
            name = member.removesuffix(".npy")
            if archive.flaws and name == member:
                raise BrokenArchive(f"the name {member} is damaged")
            if name in views:
                raise BrokenArchive(f"two arrays are named {name}")
            if view := placeholder(archive.region(member)) if member in archive.lost else self._view(member):
                views[name], self._homes[name] = view, member
            elif member != cut:
                archive.require_checksum(member)  # or damage to its header would hide an array of weights
                self._passed_over.append(name)
        archive.check_if_flawed(set(self._homes.values()))
        if not archive.all_found:
            views[UNKNOWN_REST] = unknown_rest(archive.file)
        if not views:
            raise UnsupportedError(
                f"{archive.label} holds no array of numbers, and pickled objects are never loaded; "
                "save each array under a name of its own: numpy.savez(PATH, **arrays)"
            )
        return views

    def _view(self, member: str) -> View | None:
        """None for objects, text, records and dates."""
        head = self._archive.head(member, HEADER_LIMIT)
        if not (start := _START.match(head)):
            return None
        length = start.end() + int.from_bytes(start[1] or start[2], "little")
        descr, order, shape = (pattern.search(head[:length]) for pattern in (_TYPE, _ORDER, _SHAPE))
        if not (descr and order and shape) or (stored := number_type(descr[1].decode("latin-1"))) is None:
            return None
        lengths = tuple(map(int, re.findall(rb"\d+", shape[1])))
        view = array_view(self._archive.region(member), length, stored, lengths, fortran=order[1] == b"True")
        if not view:
            raise BrokenArchive(f"the header of {member} does not match its length")
        return view

    def checksums(self) -> list[Checksum]:
        return self._archive.checksums(self._homes)

    @property
    def can_salvage(self) -> bool:
        return any(tensor.size and not self.is_cut(name) for name, tensor in self.tensors.items())

    def salvage(self, target: Path) -> None:
        self._archive.write_whole_members(target, {})

    def unconvertible(self) -> list[str]:
        return self._passed_over

    def _finish(self, whole: bool) -> None:
        self._archive.finish(whole)
        self.resealed = tuple(self._archive.resealed)

    def discard(self) -> None:
        super().discard()
        self._archive.close()


def number_type(descr: str) -> DType | None:
    return np.dtype(descr) if _NUMBER_TYPE.fullmatch(descr) else None


def array_view(region: Region, start: int, stored: DType, shape: tuple[int, ...], fortran: bool) -> View | None:
    """An array that fills its region from `start`; None if it does not."""
    if not is_possible(shape):
        return None
    placement = Placement.in_c_order(start, stored.newbyteorder("="), shape[::-1] if fortran else shape)
    if placement.extent.stop != region.size:
        return None
    return View(region, without_idle_strides(placement.transposed if fortran else placement), not stored.isnative)
