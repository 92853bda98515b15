"""Keras's .keras: a zip archive with the model's config, and its weights as one HDF5 file."""

from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import UnsupportedError
from repair_cli.formats.archive.archive import Archive, explained
from repair_cli.formats.archive.deflate import InflatedRegion
from repair_cli.formats.archive.records import BrokenArchive
from repair_cli.formats.hdf5.file import Hdf5File
from repair_cli.formats.signatures import KERAS_WEIGHTS
from repair_cli.formats.tensors import Checksum, Index, Location, Tensor, lost
from repair_cli.formats.views import UNKNOWN_REST, UNKNOWN_REST_LOSS, ForeignFile

_MEMBERS = ("metadata.json", "config.json", KERAS_WEIGHTS)


class KerasFile(ForeignFile):
    format = "keras"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._writable = writable
        with explained(label):
            self._archive = Archive(path, label, writable)
            try:
                self._weights = self._open_weights()
            except BaseException:
                self._archive.close()
                raise
        self.tensors = tensors = dict(self._weights.tensors)
        if not self._archive.all_found:  # assets, such as a vocabulary, may have followed the weights
            tensors[UNKNOWN_REST] = Tensor(UNKNOWN_REST, np.dtype(np.uint8), (1,), missing=1)
        self.flaws = self._archive.flaws + self._weights.flaws

    def _open_weights(self) -> Hdf5File:
        archive = self._archive
        archive.require_names(_MEMBERS.__contains__)
        if KERAS_WEIGHTS not in archive.members:
            if archive.all_found:
                raise UnsupportedError(f"{archive.label} has no {KERAS_WEIGHTS}; save it again with Keras's defaults")
            raise BrokenArchive(f"it is cut short before the end of {KERAS_WEIGHTS}")
        archive.check_if_flawed(())  # one checksum covers all weights, so it cannot say which are wrong
        region = archive.region(KERAS_WEIGHTS)
        path, start = archive.path, archive.members[KERAS_WEIGHTS].start
        if isinstance(region, InflatedRegion):
            path, start = archive.spool.path, region.spooled_at
            if region.fault:
                raise BrokenArchive(f"{KERAS_WEIGHTS} does not inflate")
        if self._writable:
            region.expect_writing()
        return Hdf5File(path, archive.label, self._writable, within=range(start, start + region.size))

    def read(self, name: str, index: Index = ()) -> Array:
        if name not in self._weights.tensors:
            return lost(self.tensors[name].shape, self.tensors[name].dtype)[index]
        return self._weights.read(name, index)

    def write(self, name: str, index: Index, values: Array) -> None:
        self._weights.write(name, index, values)

    def loss(self, name: str) -> str | None:
        return self._weights.loss(name) if name in self._weights.tensors else UNKNOWN_REST_LOSS

    def extents(self, name: str) -> list[range]:
        return self._weights.extents(name) if self._is_uncompressed(name) else []

    def checksums(self) -> list[Checksum]:
        return self._archive.checksums(dict.fromkeys(self._weights.tensors, KERAS_WEIGHTS))

    def location(self, name: str) -> Location | None:
        return self._weights.location(name) if self._is_uncompressed(name) else None

    def _is_uncompressed(self, name: str) -> bool:
        return name in self._weights.tensors and self._archive.region(KERAS_WEIGHTS).offset is not None

    @property
    def can_salvage(self) -> bool:
        """It opens only if its weights are whole."""
        return True

    def salvage(self, target: Path) -> None:
        self._archive.write_whole_members(target, {})

    def unconvertible(self) -> list[str]:
        return self._weights.unconvertible()

    def close(self) -> None:
        try:
            self._weights.close()
            if self._writable:
                self._archive.finish(whole=self._archive.all_found)
                self.resealed = tuple(self._archive.resealed)
        finally:
            self._writable = False
            self._archive.close()

    def discard(self) -> None:
        self._writable = False
        self._weights.discard()
        self._archive.close()
