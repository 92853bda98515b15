"""GGUF files, by byte offset."""

import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, MismatchError, UsageError, listing
from repair_cli.formats import runs
from repair_cli.formats.gguf_header import TENSOR_COUNT, Split, read_header
from repair_cli.formats.runs import ByteFile, Placement
from repair_cli.formats.tensors import Index, Location, Tensor, TensorFile, loss_to_cut
from repair_cli.formats.unusable import require_not_placeholder

_FIRST_OF_SPLIT = re.compile(r"(.*)-00001-of-\d{5}\.gguf", re.DOTALL)  # llama.cpp finds the others by this name


class GgufFile(TensorFile):
    format = "gguf"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._path, self.label = path, label
        self._header = header = read_header(path, label)
        self._file = ByteFile(path, writable)
        self.tensors = header.tensors
        self.trailing = self._surplus()
        self._needs_padding = writable and self._file.size not in (header.end, header.padded_end)
        if writable and self.trailing:
            self._file.truncate(header.end)

    def _surplus(self) -> int:
        """Writers pad the last tensor in full or not at all. Part of the padding means that bytes came or went."""
        size, header = self._file.size, self._header
        return size - header.padded_end if size >= header.padded_end else max(size - header.end, 0)

    @classmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        raise UsageError("GGUF needs an architecture and a tokenizer, which weights alone lack; write .safetensors")

    @classmethod
    def can_hold(cls, tensor: Tensor) -> bool:
        return False

    @property
    def metadata(self) -> Mapping[str, str]:
        return self._header.metadata

    def read(self, name: str, index: Index = ()) -> Array:
        return self._swapped_if_foreign(runs.read(self._file, self._placement(name), index))

    def write(self, name: str, index: Index, values: Array) -> None:
        runs.write(self._file, self._placement(name), index, self._swapped_if_foreign(values))

    def _swapped_if_foreign(self, values: Array) -> Array:
        return values if self._header.byte_order == sys.byteorder else runs.swapped(values)

    def _placement(self, name: str) -> Placement:
        return Placement.in_c_order(self._header.starts[name], self.tensors[name].dtype, self.tensors[name].shape)

    def loss(self, name: str) -> str | None:
        return loss_to_cut(self._placement(name).extent.stop - self._file.size, self.tensors[name].nbytes)

    def extents(self, name: str) -> list[range]:
        return [self._placement(name).extent]

    def location(self, name: str) -> Location:
        return Location(self._header.starts[name], self._placement(name).strides, self._header.byte_order)

    @property
    def can_salvage(self) -> bool:
        """Not one file of a split, since they all give the number of tensors in the whole model."""
        return not self._header.split and any(t.size and not t.missing for t in self.tensors.values())

    def salvage(self, target: Path) -> None:
        """The whole tensors come first, and so keep their offsets."""
        header, file = self._header, self._file
        extents = {name: self._placement(name).extent for name in header.records}
        whole = [name for name, extent in extents.items() if extent.stop <= file.size]
        metadata = range(TENSOR_COUNT.stop, min(record.start for record in header.records.values()))
        data = range(min(header.starts.values()), max(extents[name].stop for name in whole))
        with open(target, "wb") as stream:
            stream.write(file.take(0, TENSOR_COUNT.start) + len(whole).to_bytes(len(TENSOR_COUNT), header.byte_order))
            for section in ([metadata, *(header.records[name] for name in whole)], [data]):
                stream.writelines(block for span in section for block in file.blocks(span))
                stream.write(bytes(-stream.tell() % header.alignment))

    def parts(self) -> Mapping[Path, TensorFile]:
        """The first file of a split model stands for them all. Any other is read alone."""
        split = self._header.split
        if split is None or split.number:
            return {}
        with ExitStack() as opened:
            parts = {path: opened.enter_context(closing(GgufFile(path, str(path)))) for path in self._others(split)}
            names = [name for file in (self, *parts.values()) for name in file.tensors]
            places = [replace(split, number=number) for number in range(1, split.files)]
            in_place = places == [part._header.split for part in parts.values()]
            if not in_place or not len(set(names)) == len(names) == split.tensors:
                raise MismatchError(
                    f"the {split.files} files of {self.label} do not hold its {split.tensors:,} tensors in order; "
                    "fetch them all from the same version"
                )
            opened.pop_all()
        return parts

    def _others(self, split: Split) -> list[Path]:
        if not (first := _FIRST_OF_SPLIT.fullmatch(self._path.name)):
            raise FileError(
                f"{self.label} is the first of {split.files} files, and the others are found by its name; "
                f"keep it beside them as NAME-00001-of-{split.files:05}.gguf"
            )
        names = (f"{first[1]}-{number + 1:05}-of-{split.files:05}.gguf" for number in range(1, split.files))
        paths = [self._path.with_name(name) for name in names]
        if missing := [path.name for path in paths if not path.is_file()]:
            raise FileError(f"{self.label} is split, and files are missing: {listing(missing)}; fetch them again")
        for path in paths:
            require_not_placeholder(path, str(path))
        return paths

    def unconvertible(self) -> list[str]:
        return [name for name, tensor in self.tensors.items() if tensor.packed]

    def close(self) -> None:
        if self._needs_padding and self._file.size == self._header.end:
            self._file.truncate(self._header.padded_end)  # with zeros
        self._file.close()
