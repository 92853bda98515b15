"""ONNX models. Values are read and written where they lie, so that every other byte of the model stays as it was."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UnsupportedError, UsageError
from repair_cli.formats import protobuf, runs
from repair_cli.formats.runs import ByteFile, Placement
from repair_cli.formats.tensors import Digest, Index, Location, MemoryStore, Tensor, TensorFile, with_unique_names

try:
    from repair_cli.formats import onnx_values
    from repair_cli.formats.onnx_external import open_external, sha1_of
    from repair_cli.formats.onnx_graph import Entry, Graph
except ImportError as error:
    raise UnsupportedError(
        "ONNX files need the onnx package; in a clone of model-repair, run `pip install '.[onnx]'`"
    ) from error


class OnnxFile(TensorFile):
    format = "onnx"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._path, self.label = path, label
        self._folder = path.parent  # of the external data
        try:
            with open(path, "rb") as stream:
                self._catalogue(Graph(stream))
        except onnx_values.UnknownType as error:
            raise UnsupportedError(
                f"{label} gives {error.args[0][:80]} the unknown type {error.args[1]}; run `pip install -U onnx`, "
                "or if it is damaged, restore it with --parity or a copy"
            ) from error
        except ValueError as error:
            raise FileError(
                f"{label} is a broken ONNX model ({str(error)[:160]}); only --parity or another copy can restore it"
            ) from error
        if not self._entries:
            raise UnsupportedError(
                f"{label} is an ONNX graph with no tensors, like those from scikit-learn; `protect` takes it as bytes"
            )
        self._file = ByteFile(path, writable)
        self._recoded: set[str] = set()
        self._edits: list[protobuf.Edit] = []

    def _catalogue(self, graph: Graph) -> None:
        self._metadata = graph.metadata
        # Two branches of a graph may use one name.
        self._entries = with_unique_names((entry.name, entry) for entry in graph.entries)
        self._external: list[tuple[Tensor, onnx_values.External]] = []
        self._placements: dict[str, Placement] = {}
        self.tensors = tensors = {}
        coded = {}
        for name, entry in self._entries.items():
            tensor = onnx_values.tensor_of(entry, name)
            if place := onnx_values.external_of(entry, tensor):
                self._external.append((tensor, place))
                continue
            tensors[name] = tensor
            if (start := onnx_values.start_of(entry, tensor)) is None:
                coded[name] = onnx_values.decoded(graph, entry, tensor)
            else:
                self._placements[name] = Placement.in_c_order(start, tensor.dtype, tensor.shape)
        self._coded = MemoryStore(coded)

    @classmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        raise UsageError("ONNX needs a graph, which weights alone lack; write .safetensors")

    @classmethod
    def can_hold(cls, tensor: Tensor) -> bool:
        return False

    @property
    def metadata(self) -> Mapping[str, str]:
        return self._metadata

    def read(self, name: str, index: Index = ()) -> Array:
        if name in self._placements:
            return runs.read(self._file, self._placements[name], index)
        return self._coded.read(name, index)

    def write(self, name: str, index: Index, values: Array) -> None:
        if name in self._placements:
            runs.write(self._file, self._placements[name], index, values)
        elif self.tensors[name].size:
            self._coded.write(name, index, values)
            self._recoded.add(name)

    def extents(self, name: str) -> list[range]:
        if name in self._placements:
            return [self._placements[name].extent]
        return [field.content for _, field in self._entries[name].values]

    def location(self, name: str) -> Location | None:
        placement = self._placements.get(name)
        return Location(placement.start, placement.strides) if placement else None

    def unconvertible(self) -> list[str]:
        return [name for name, tensor in self.tensors.items() if tensor.packed]

    def parts(self) -> Mapping[Path, TensorFile]:
        return open_external(self._path, self.label, self._external)

    def digests_of(self, part: Path) -> list[Digest]:
        values = sorted(self._sha1s.get(part, ()))
        return [Digest("SHA-1", value, "that the model gives for it", is_renewed=True) for value in values]

    @cached_property
    def _sha1s(self) -> dict[Path, set[str]]:
        by_part: dict[Path, set[str]] = {}
        for _, place in self._external:
            if place.sha1:
                by_part.setdefault(self._folder / place.location, set()).add(place.sha1)
        return by_part

    def open_copy(self, path: Path) -> TensorFile:
        copy = OnnxFile(path, self.label, writable=True)
        copy._folder = self._folder
        return copy

    def update_checksum(self, part: Path, copy: Path) -> None:
        sha1 = sha1_of(copy)
        if self._sha1s[part] != {sha1} and self._sha1s[part] != {sha1_of(part)}:
            self.resealed += (part.name,)
        for entry in self._with_checksum_of(part):
            message = entry.enclosing[-1].content
            self._edits += onnx_values.checksum_edits(entry, self._file.take(message.start, len(message)), sha1)

    def _with_checksum_of(self, part: Path) -> list[Entry]:
        places = ((self._entries[tensor.name], place) for tensor, place in self._external)
        return [entry for entry, place in places if place.sha1 and self._folder / place.location == part]

    def close(self) -> None:
        """Coded values change their length, and so are written last."""
        edits = self._edits
        for name in self._recoded:
            edits += onnx_values.coded_edits(self._entries[name], self._coded.arrays[name])
        self.discard()
        if edits:
            protobuf.apply_edits(self._path, edits)

    def discard(self) -> None:
        self._edits, self._recoded = [], set()
        self._file.close()
