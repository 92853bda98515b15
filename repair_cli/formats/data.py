"""Training data: arrays in .npy, .npz, HDF5 or safetensors files."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from tokenize import TokenError

import numpy as np

from repair_cli.core.floats import FLOAT32, FLOAT64, Array, cast, is_weight_type, widen
from repair_cli.errors import FileError, listing
from repair_cli.formats.containers import open_file, recognise
from repair_cli.formats.source import PathLike, Source, located
from repair_cli.formats.tensors import TensorFile

VALUE_LIMIT = 1 << 28  # in one array that is held whole: 2 GiB as float64


class DataFile:
    def __init__(self, label: str, arrays: Mapping[str, Callable[[], Array]]) -> None:
        self._label, self._arrays = label, arrays

    def inputs(self, key: str | None) -> Array:
        """(samples, features), in float32 if that holds them exactly and otherwise in float64."""
        if key is None and len(self._arrays) == 1:
            (key,) = self._arrays
        values = self._numbers(key, "X", "--x-key")
        if values.ndim < 2 or not values.size:
            raise FileError(f"the inputs in {self._label} have shape {values.shape}; save them as (samples, features)")
        narrow = values.dtype.itemsize <= 2 or (values.dtype.kind == "f" and values.dtype.itemsize == 4)
        return cast(values, FLOAT32 if narrow else FLOAT64).reshape(len(values), -1)

    def responses(self, key: str | None, samples: int) -> Array:
        """(samples, outputs). Integers stay integers: they are class labels."""
        values = self._numbers(key, "y", "--y-key")
        if not values.ndim or len(values) != samples:
            raise FileError(
                f"{self._label} has {samples} samples but responses of shape {values.shape}; give one a sample"
            )
        if not values.size:
            raise FileError(f"the responses in {self._label} are empty; save at least one a sample")
        values = values.reshape(samples, -1)
        return np.array(values) if values.dtype.kind in "biu" else widen(values)

    def _numbers(self, key: str | None, usual: str, option: str) -> Array:
        names = [key] if key else [usual, usual.swapcase()]
        name = next((name.lstrip("/") for name in names if name.lstrip("/") in self._arrays), None)
        if name is None:
            raise FileError(
                f"{self._label} has no array {names[0]}; it holds {listing(self._arrays)}: name one with {option}"
            )
        values = self._arrays[name]()
        if values.dtype.kind not in "biuf" and not is_weight_type(values.dtype):
            raise FileError(f"{name} in {self._label} holds {values.dtype}, not real numbers; convert it to numbers")
        if bad := np.count_nonzero(~np.isfinite(values)):
            raise FileError(
                f"{name} in {self._label} holds {bad:,} NaN or Inf; give the values that training really saw"
            )
        if values.dtype.itemsize >= 8 and values.size and max(values.max(), -float(values.min())) > 1e100:
            raise FileError(f"{name} in {self._label} holds values over 1e100, whose squares overflow; rescale it")
        return values


@contextmanager
def open_data(path: PathLike) -> Iterator[DataFile]:
    with located(path) as source:
        match recognise(source.path, source.label):
            case "npy":
                load = partial(np.load, source.path, mmap_mode="r", allow_pickle=False)
                yield DataFile(source.label, {"X": partial(_from_numpy, source, load)})
            case "npz":
                with np.load(source.path, allow_pickle=False) as archive:
                    for member in archive.zip.infolist():
                        _require_room(source.label, member.file_size // 8)
                    loads = {name: partial(_from_numpy, source, partial(archive.get, name)) for name in archive}
                    yield DataFile(source.label, loads)
            case _:
                with closing(open_file(source.path, source.label)) as file:
                    yield DataFile(source.label, {n: partial(_upright, file, n, source.label) for n in file.tensors})


def read_whole(file: TensorFile, name: str, label: str) -> Array:
    _require_room(label, file.tensors[name].size)
    values = None if file.loss(name) else file.read(name)
    if values is None or file.loss(name):
        raise FileError(f"{name} in {label} is damaged ({file.loss(name)}); restore the file from a copy")
    return values


def _upright(file: TensorFile, name: str, label: str) -> Array:
    values = read_whole(file, name, label)
    return values.T if file.column_major(name) else values


def _from_numpy(source: Source, load: Callable[[], Array]) -> Array:
    try:
        values = np.asarray(load())
    except (ValueError, EOFError, SyntaxError, TokenError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        if "object" in str(error).lower():
            raise FileError(
                f"{source.label} holds pickled objects, which are never loaded; if you trust it, convert it: "
                "numpy.save('data.npy', numpy.load(PATH, allow_pickle=True).astype(float))"
            ) from error
        raise FileError(
            f"{source.label} is a damaged NumPy file ({str(error)[:80]}); restore it from a copy"
        ) from error
    _require_room(source.label, values.size)
    return values


def _require_room(label: str, values: int) -> None:
    if values > VALUE_LIMIT:
        raise FileError(
            f"{label} has an array of {values:,} values, and the limit is {VALUE_LIMIT:,}; "
            "for a model trained on so much, use `model-repair protect`"
        )
