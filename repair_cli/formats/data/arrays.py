"""Data as named arrays: .npy, .npz, a SciPy sparse matrix, or any container of tensors."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from tokenize import TokenError
from zipfile import BadZipFile

import numpy as np

from repair_cli.core.floats import FLOAT32, FLOAT64, Array, cast, is_weight_type, widen
from repair_cli.errors import FileError, UsageError, listing
from repair_cli.formats.containers import open_file
from repair_cli.formats.data import sparse
from repair_cli.formats.data.columns import position_of
from repair_cli.formats.data.dataset import DataOptions, Dataset
from repair_cli.formats.data.limits import read_whole, require_room
from repair_cli.formats.data.precision import LARGEST, as_type
from repair_cli.formats.source import Source
from repair_cli.formats.tensors import TensorFile
from repair_cli.report import DataReport

Arrays = Mapping[str, Callable[[], Array]]  # each is loaded only if it is wanted

# What NumPy and zipfile raise on damage. An encrypted member, or an unknown compression, is a RuntimeError.
_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, MemoryError, RuntimeError, OSError, BadZipFile, zlib.error)


def read_arrays(
    source: Source, kind: str, options: DataOptions, with_responses: bool, is_weight: Callable[[str], bool] | None
) -> Dataset:
    label, responses, y_name = source.label, None, None
    if (options.header, options.row_names, options.decimal, options.encoding) != (None,) * 4:
        raise UsageError(f"{label} is not a text table; leave out --header, --row-names, --decimal and --encoding")
    with _opened(source, kind) as arrays:
        names = [name for name in arrays if is_weight and is_weight(name) and name not in (options.x_key, "X", "x")]
        own = {name: _own_inputs(arrays[name](), name, label, options) for name in names}
        if own and not options.x_key and not {"X", "x"} & arrays.keys():
            inputs = np.zeros((0, 0), FLOAT32)
        else:
            alone = options.x_key is None and len(arrays) == 1
            x_name = next(iter(arrays)) if alone else _name(arrays, options.x_key, "X", label)
            inputs = _inputs(arrays[x_name](), x_name, label, options)
        if with_responses:
            y_name = _name(arrays, options.y_key, "y", label)
            responses = _responses(arrays[y_name](), y_name, label, len(inputs))
    first = inputs if inputs.size else next(iter(own.values()))
    report = DataReport(
        path=label,
        format=kind,
        samples=first.shape[0],
        features=first[0].size,
        dtype=first.dtype.name,
        transposed=options.transpose,
        labels=y_name,
        dropped=tuple(options.drop),
        notes=(f"it holds the own inputs of {listing(own)}",) if own else (),
    )
    return Dataset(inputs, responses, report, own)


def _own_inputs(values: Array, name: str, label: str, options: DataOptions) -> Array:
    """They keep their shape: only the layer's weights tell which axes count samples."""
    return _inputs(values, name, label, DataOptions(input_dtype=options.input_dtype)).reshape(values.shape)


def _name(arrays: Arrays, key: str | None, usual: str, label: str) -> str:
    names = [key.lstrip("/")] if key else [usual, usual.swapcase()]
    if not key and set(arrays) == {"0", "1"}:  # torch.save((X, y), ...)
        return "0" if usual == "X" else "1"
    if name := next((name for name in names if name in arrays), None):
        return name
    way_out = f"name one with --{usual.lower()}-key"
    if usual == "X" and any(name.endswith("indices") for name in arrays):
        way_out = "if that is a sparse tensor, save its to_dense(), or use scipy.sparse.save_npz"
    if usual == "y" and len(arrays) == 1:
        way_out = "save y with it; for an .npz, dense or sparse: numpy.savez('data.npz', **numpy.load(PATH), y=y)"
    raise FileError(f"{label} has no array {names[0]}; it holds {listing(arrays)}: {way_out}")


def _inputs(values: Array, name: str, label: str, options: DataOptions) -> Array:
    """(samples, features), in float32 if that holds every value of their type and otherwise in float64."""
    if values.ndim < 2 or not values.size:
        raise FileError(f"the inputs in {label} have shape {values.shape}; save them as (samples, features)")
    if options.transpose and values.ndim > 2:
        raise UsageError(f"the inputs in {label} have shape {values.shape}; --transpose needs a matrix")
    values = values.T if options.transpose else values.reshape(len(values), -1)
    if options.drop:
        values = np.delete(values, [_position(column, values.shape[1], label) for column in options.drop], axis=1)
    if not values.size:
        raise UsageError(f"--drop leaves no column of {label}; drop fewer")
    _require_numbers(values, name, label)
    if options.input_dtype:
        return as_type(values, options.input_dtype, label)
    narrow = values.dtype.itemsize <= 2 or (values.dtype.kind == "f" and values.dtype.itemsize == 4)
    return cast(values, FLOAT32 if narrow else FLOAT64)


def _position(column: str, width: int, label: str) -> int:
    if (position := position_of(column, width)) is None:
        raise UsageError(f"{label} has no column {column}; give --drop a number from 0 to {width - 1}")
    return position


def _responses(values: Array, name: str, label: str, samples: int) -> Array:
    """(samples, outputs). Integers and text stay as they are: they are class labels."""
    if values.dtype.kind in "SU" and values.size == samples:
        values = np.strings.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
    else:
        _require_numbers(values, name, label)
    if not values.ndim or len(values) != samples:
        raise FileError(f"{label} has {samples} samples but responses of shape {values.shape}; give one a sample")
    if not values.size:
        raise FileError(f"the responses in {label} are empty; save at least one a sample")
    values = values.reshape(samples, -1)
    return np.array(values) if values.dtype.kind in "biuU" else widen(values)


def _require_numbers(values: Array, name: str, label: str) -> None:
    if values.dtype.kind not in "biuf" and not is_weight_type(values.dtype):
        raise FileError(f"{name} in {label} holds {values.dtype}, not real numbers; convert it to numbers")
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise FileError(f"{name} in {label} holds {bad:,} NaN or Inf; give the values that training really saw")
    if values.dtype.itemsize >= 8 and values.size and max(values.max(), -float(values.min())) > LARGEST:
        raise FileError(f"{name} in {label} holds values over 1e100, whose squares overflow; rescale it")


@contextmanager
def _opened(source: Source, kind: str) -> Iterator[Arrays]:
    label = source.label
    if kind == "npy":
        yield {"X": partial(_from_numpy, label, partial(np.load, source.path, mmap_mode="r", allow_pickle=False))}
    elif kind == "npz":
        with np.load(source.path, allow_pickle=False) as archive:
            for member in archive.zip.infolist():
                require_room(label, member.file_size // 8)
            arrays: Arrays = {name: partial(_from_numpy, label, partial(archive.get, name)) for name in archive}
            if sparse.is_matrix(arrays):
                others = {name: load for name, load in arrays.items() if name not in sparse.PARTS}
                arrays = {**others, "X": partial(sparse.expand, arrays, label)}
            yield arrays
    else:
        with closing(open_file(source.path, label)) as file:
            yield {name: partial(_upright, file, name, label) for name in file.tensors}


def _upright(file: TensorFile, name: str, label: str) -> Array:
    values = read_whole(file, name, label)
    return values.T if file.column_major(name) else values


def _from_numpy(label: str, load: Callable[[], Array]) -> Array:
    try:
        values = np.asarray(load())
    except _DAMAGE as error:
        if "object" in str(error).lower():
            raise FileError(
                f"{label} holds pickled objects, which are never loaded; if you trust it, convert it: "
                "numpy.save('data.npy', numpy.load(PATH, allow_pickle=True).astype(float))"
            ) from error
        raise FileError(f"{label} is a damaged NumPy file ({str(error)[:80]}); restore it from a copy") from error
    require_room(label, values.size)
    return values
