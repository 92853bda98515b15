"""safetensors files, by byte offset.

The library refuses a file that is cut short or too long, has no NumPy loader for float8, and cannot write
part of a file. It writes every file that we hold whole in memory; the rest needs the header read here.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from repair_cli.core.floats import Array, named_type
from repair_cli.errors import FileError
from repair_cli.formats import runs
from repair_cli.formats.runs import ByteFile, Placement
from repair_cli.formats.tensors import Digest, Index, Location, Tensor, TensorFile, is_possible_shape, loss_to_cut

HEADER_LIMIT = 100_000_000  # bytes, as in the library
_TYPES = {
    "BOOL": "bool",
    **{f"{kind[0].upper()}{bits}": f"{kind}{bits}" for kind in ("uint", "int") for bits in (8, 16, 32, 64)},
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"F8_{form.upper()}": f"float8_{form}" for form in ("e5m2", "e4m3fnuz", "e5m2fnuz")},
    "F8_E4M3": "float8_e4m3fn",
    "F8_E8M0": "float8_e8m0fnu",
    "BF16": "bfloat16",
    "C64": "complex64",
}
_PACKED_BITS = {"F4": 4, "F6_E2M3": 6, "F6_E3M2": 6}  # several values to a byte; we see only the bytes
_HASH_KEYS = ("sshs_model_hash", "modelspec.hash_sha256")  # each is the SHA-256 of all that follows the header
_HASH = re.compile(r"(?:0x)?([0-9a-f]{64})")
_COPIED = "converters copy metadata, so it may be that of an earlier file"
CODES = {kind: code for code, kind in _TYPES.items()}


class _HeaderTooLong(Exception):
    """Holds its length."""


class SafetensorsFile(TensorFile):
    format = "safetensors"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._file = ByteFile(path, writable)
        try:
            self._parse()
        except _HeaderTooLong as error:
            self.close()
            raise FileError(
                f"{label} has a header of {error.args[0]:,} bytes, and the limit of safetensors is {HEADER_LIMIT:,}; "
                "save it in shards or with less metadata, or if it is damaged, restore it with --parity or a copy"
            ) from error
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            self.close()
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
            raise FileError(
                f"{label} has a broken safetensors header ({cause[:120]}); only --parity or another copy can restore it"
            ) from error
        if writable and self.trailing:
            self._file.truncate(self._file.size - self.trailing)

    def _parse(self) -> None:
        length = int.from_bytes(self._file.take(0, 8), "little")
        if length > self._file.size - 8:
            raise ValueError(f"it claims {length:,} bytes in a file of {self._file.size:,}")
        if length > HEADER_LIMIT:
            raise _HeaderTooLong(length)
        header = json.loads(self._file.take(8, length).decode(), object_pairs_hook=_without_repeats)
        if not isinstance(header, dict):
            raise ValueError("it is not a JSON object")
        metadata = header.pop("__metadata__", None)
        self._metadata = {} if metadata is None else metadata
        if not isinstance(self._metadata, dict) or not all(isinstance(v, str) for v in self._metadata.values()):
            raise ValueError("its metadata is not text")
        self._entries, self._data_start = header, 8 + length
        self._packed = [name for name, entry in header.items() if entry["dtype"] in _PACKED_BITS]
        self._starts: dict[str, int] = {}
        self.tensors = tensors = {}
        position = 0
        for name, entry in sorted(header.items(), key=lambda item: _counts(item[1]["data_offsets"])):
            begin, end = entry["data_offsets"]
            self._starts[name] = 8 + length + begin
            missing = min(max(8 + length + end - self._file.size, 0), end - begin)
            tensors[name] = _tensor(name, entry, missing)
            if begin != position or end - begin != tensors[name].nbytes:
                raise ValueError(f"the offsets of {name} do not match its shape or its neighbours")
            position = end
        self.trailing = max(self._file.size - (8 + length + position), 0)

    @classmethod
    def create(cls, path: Path, tensors: Iterable[Tensor], metadata: Mapping[str, str]) -> None:
        """Write the header alone; `SafetensorsFile.write` then fills the file."""
        header: dict[str, object] = {"__metadata__": dict(metadata)} if metadata else {}
        position = 0
        for tensor in sorted(tensors, key=lambda tensor: -tensor.dtype.itemsize):  # keeps each one aligned
            offsets = [position, position := position + tensor.nbytes]
            header[tensor.name] = {"dtype": CODES[tensor.dtype.name], "shape": tensor.shape, "data_offsets": offsets}
        path.write_bytes(_encoded(header))

    @classmethod
    def save(cls, path: Path, arrays: Mapping[str, Array], metadata: Mapping[str, str]) -> None:
        import safetensors.numpy

        # The library writes an array's buffer as it lies, whatever its strides.
        contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
        path.write_bytes(safetensors.numpy.save(contiguous, dict(metadata) or None))

    @classmethod
    def can_hold(cls, tensor: Tensor) -> bool:
        return tensor.dtype.name in CODES

    @property
    def metadata(self) -> Mapping[str, str]:
        return self._metadata

    def read(self, name: str, index: Index = ()) -> Array:
        return runs.read(self._file, self._placement(name), index)

    def write(self, name: str, index: Index, values: Array) -> None:
        runs.write(self._file, self._placement(name), index, values)

    def _placement(self, name: str) -> Placement:
        return Placement.in_c_order(self._starts[name], self.tensors[name].dtype, self.tensors[name].shape)

    def loss(self, name: str) -> str | None:
        return loss_to_cut(self._placement(name).extent.stop - self._file.size, self.tensors[name].nbytes)

    def extents(self, name: str) -> list[range]:
        return [self._placement(name).extent]

    def location(self, name: str) -> Location:
        return Location(self._starts[name], self._placement(name).strides)

    def digests(self) -> list[Digest]:
        found = {key: _HASH.fullmatch(self._metadata.get(key, "").lower()) for key in _HASH_KEYS}
        return [
            Digest("SHA-256", match[1], f"in its metadata ({key})", start=self._data_start, doubt=_COPIED)
            for key, match in found.items()
            if match
        ]

    @property
    def can_salvage(self) -> bool:
        return any(tensor.size and not tensor.missing for tensor in self.tensors.values())

    def salvage(self, target: Path) -> None:
        """The whole tensors come first, and so keep their offsets. Only an empty one can lie beyond the cut."""
        whole = {name: self._entries[name] for name, tensor in self.tensors.items() if not tensor.missing}
        end = max(entry["data_offsets"][1] for name, entry in whole.items() if self.tensors[name].size)
        header: dict[str, object] = {"__metadata__": self._metadata} if self._metadata else {}
        for name, entry in whole.items():
            header[name] = entry | {"data_offsets": [min(offset, end) for offset in entry["data_offsets"]]}
        with open(target, "wb") as stream:
            stream.write(_encoded(header))
            stream.writelines(self._file.blocks(range(self._data_start, self._data_start + end)))

    def unconvertible(self) -> list[str]:
        return self._packed

    def close(self) -> None:
        self._file.close()


def _encoded(header: Mapping[str, object]) -> bytes:
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text


def _tensor(name: str, entry: dict[str, Any], missing: int) -> Tensor:
    name.encode()  # JSON can spell half a surrogate pair, which is not text
    shape = _counts(entry["shape"])
    if not is_possible_shape(shape):
        raise ValueError(f"{name} has an impossible shape")
    if entry["dtype"] in _PACKED_BITS:
        count, spare = divmod(math.prod(shape) * _PACKED_BITS[entry["dtype"]], 8)
        if spare:
            raise ValueError(f"{name} ends inside a byte")
        return Tensor(name, np.dtype(np.uint8), (count,), missing, packed=(entry["dtype"], shape))
    return Tensor(name, named_type(_TYPES[entry["dtype"]]), shape, missing)


def _counts(values: object) -> tuple[int, ...]:
    if not isinstance(values, list) or not all(type(value) is int and value >= 0 for value in values):
        raise ValueError("a shape or offset is not a list of whole numbers")
    return tuple(values)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ValueError("a name occurs twice")
    return mapping
