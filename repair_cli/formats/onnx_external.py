"""A file of ONNX external data: bare values, at the offsets that the model gives."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UsageError, listing
from repair_cli.formats import runs
from repair_cli.formats.onnx_values import External
from repair_cli.formats.runs import ByteFile, Placement
from repair_cli.formats.source import stays_inside
from repair_cli.formats.tensors import Index, Location, Tensor, TensorFile, loss_to_cut
from repair_cli.formats.unusable import require_not_placeholder

Contents = Sequence[tuple[Tensor, External]]


class ExternalData(TensorFile):
    """It is opened for each access, since a model may have a file for each of thousands of tensors.

    Bytes that no tensor claims are no damage: several models may share one file.
    """

    format = "onnx"

    def __init__(self, path: Path, label: str, writable: bool = False, contents: Contents = ()) -> None:
        self._path, self.label, self._writable, self._contents = path, label, writable, contents
        self._places = {tensor.name: place for tensor, place in contents}
        self.tensors = _laid_out(contents, path.stat().st_size, label)

    def open_copy(self, path: Path) -> TensorFile:
        return ExternalData(path, self.label, writable=True, contents=self._contents)

    @classmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        raise UsageError("ONNX needs a graph, which weights alone lack; write .safetensors")

    @property
    def metadata(self) -> Mapping[str, str]:
        return {}

    def read(self, name: str, index: Index = ()) -> Array:
        with closing(ByteFile(self._path)) as file:
            return runs.read(file, self._placement(name), index)

    def write(self, name: str, index: Index, values: Array) -> None:
        with closing(ByteFile(self._path, self._writable)) as file:
            runs.write(file, self._placement(name), index, values)

    def _placement(self, name: str) -> Placement:
        return Placement.in_c_order(self._places[name].offset, self.tensors[name].dtype, self.tensors[name].shape)

    def loss(self, name: str) -> str | None:
        missing = self._placement(name).extent.stop - self._path.stat().st_size
        return loss_to_cut(missing, self.tensors[name].nbytes, self._path.name)

    def location(self, name: str) -> Location:
        return Location(self._places[name].offset, self._placement(name).strides)

    def extents(self, name: str) -> list[range]:
        return [self._placement(name).extent]

    def unconvertible(self) -> list[str]:
        return [name for name, tensor in self.tensors.items() if tensor.packed]

    def close(self) -> None:
        """Nothing is held open."""


def sha1_of(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha1(usedforsecurity=False)).hexdigest()


def open_external(model: Path, label: str, contents: Contents) -> dict[Path, ExternalData]:
    by_path: dict[Path, list[tuple[Tensor, External]]] = {}
    for tensor, place in contents:
        if not stays_inside(place.location):
            raise FileError(f"{label} names {place.location[:200]}, which is outside its folder; move the data into it")
        by_path.setdefault(model.parent / place.location, []).append((tensor, place))
    if missing := [str(path.relative_to(model.parent)) for path in by_path if not path.is_file()]:
        raise FileError(f"{label} names external data that is missing: {listing(missing)}; put it beside the model")
    for path in by_path:
        if path.samefile(model) or not _belongs_with(path, model):
            raise FileError(f"{path} leads out of the folder of {label}, or to the model; put the data itself there")
    parts = {path: ExternalData(path, str(path), contents=held) for path, held in by_path.items()}
    for path, part in parts.items():
        if any(tensor.missing for tensor in part.tensors.values()):
            require_not_placeholder(path, str(path))
    return parts


def _belongs_with(data: Path, model: Path) -> bool:
    """A link may leave the folder only for where the model's own link goes, as in a Hugging Face cache."""
    if data.resolve().is_relative_to(model.parent.resolve()):
        return True
    return data.is_symlink() and model.is_symlink() and _link_folder(data) == _link_folder(model)


def _link_folder(link: Path) -> Path:
    return (link.parent / link.readlink()).parent.resolve()


def _laid_out(contents: Contents, file_size: int, label: str) -> dict[str, Tensor]:
    """Tensors may share all of their bytes, but not some: that is a damaged offset."""
    tensors: dict[str, Tensor] = {}
    first_names: dict[object, str] = {}
    previous = range(0)
    for tensor, place in sorted(contents, key=lambda item: item[1].offset):
        extent = range(place.offset, place.offset + tensor.nbytes)
        if extent and extent != previous and extent.start < previous.stop:
            raise FileError(f"{tensor.name} overlaps another tensor in {label}; restore the model from a copy")
        previous = extent or previous
        first = first_names.setdefault((place.offset, tensor.dtype, tensor.shape, tensor.packed), tensor.name)
        missing = _missing(place.offset, tensor.nbytes, file_size)
        tensors[tensor.name] = replace(tensor, missing=missing, alias_of=None if first == tensor.name else first)
    return tensors


def _missing(offset: int, size: int, file_size: int) -> int:
    return min(max(offset + size - file_size, 0), size)
