"""The kinds of file that hold tensors. A new one is a subclass of `TensorFile`, and a line in CONTAINERS."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from repair_cli.errors import FileError
from repair_cli.formats import signatures
from repair_cli.formats.signatures import Sample
from repair_cli.formats.source import PathLike
from repair_cli.formats.tensors import TensorFile
from repair_cli.formats.unusable import why_unusable


@dataclass(frozen=True)
class Container:
    name: str
    extensions: tuple[str, ...]
    matches: Callable[[Sample], bool]
    reader: str  # "module:class" in this package; it is imported only once such a file is met

    @property
    def file_class(self) -> type[TensorFile]:
        module, name = self.reader.split(":")
        return getattr(import_module(f"{__package__}.{module}"), name)


_ALL = (
    Container("safetensors", (".safetensors",), signatures.is_safetensors, "safetensors_file:SafetensorsFile"),
    Container("gguf", (".gguf",), signatures.is_gguf, "gguf_file:GgufFile"),
    # Before HDF5, whose signature may lie at any power of two, and so inside one of these. Files named .bin and
    # .ckpt are of many kinds, so those extensions ask for none.
    Container("torch", (".pt", ".pth"), signatures.is_torch, "pytorch.file:TorchFile"),
    Container("keras", (".keras",), signatures.is_keras, "keras_file:KerasFile"),
    Container("npz", (".npz",), signatures.is_npz, "npz_file:NpzFile"),
    Container("hdf5", (".h5", ".hdf5", ".hdf"), signatures.is_hdf5, "hdf5.file:Hdf5File"),
    Container("onnx", (".onnx",), signatures.is_onnx, "onnx_file:OnnxFile"),
)
CONTAINERS = {container.name: container for container in _ALL}
# What a command may be given that is not a container of a model.
_OTHERS = {"npy": signatures.is_npy, "index": signatures.is_index}


def recognise(path: Path, label: str) -> str:
    """The name of a container, or npy or index, by the file's content."""
    if name := format_of(sample := Sample(path)):
        return name
    raise FileError(f"{label} {why_unusable(sample)}")


def format_of(sample: Sample) -> str | None:
    """The same, without the cost of saying what else the file may be."""
    tests = {name: container.matches for name, container in CONTAINERS.items()} | _OTHERS
    return next((name for name, matches in tests.items() if matches(sample)), None)


def named_format(target: PathLike) -> str | None:
    """The container that an extension asks for."""
    suffix = Path(target).suffix.lower()
    return next((name for name, container in CONTAINERS.items() if suffix in container.extensions), None)


def open_file(path: Path, label: str, writable: bool = False) -> TensorFile:
    if container := CONTAINERS.get(recognise(path, label)):
        return container.file_class(path, label, writable)
    raise FileError(
        f"{label} holds no named tensors; save a lone NumPy array with numpy.savez('model.npz', weight=array)"
    )
