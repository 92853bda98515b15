"""The header of a GGUF file: its metadata, and where each tensor lies.

The `gguf` package supplies the types and their block sizes. Its reader refuses a file that is cut short, believes
every count, and takes seconds over a tokenizer, so the header is walked here.
"""

import hashlib
import os
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from repair_cli.core.floats import named_type
from repair_cli.errors import FileError, UnsupportedError
from repair_cli.formats.tensors import AXES_LIMIT, Tensor, is_possible_shape

try:
    from gguf.constants import GGML_QUANT_SIZES, GGUF_DEFAULT_ALIGNMENT, GGMLQuantizationType, GGUFValueType, Keys
    from gguf.gguf_reader import READER_SUPPORTED_VERSIONS, GGUFReader
except ImportError as error:
    raise UnsupportedError(
        "GGUF files need the gguf package; in a clone of model-repair, run `pip install '.[gguf]'`"
    ) from error

HEADER_LIMIT = 100_000_000  # bytes, as in safetensors; large tokenizers take about a tenth of it
ENTRY_LIMIT = 1 << 16  # keys, or tensors; large models have a few thousand
ITEM_LIMIT = 1 << 22  # strings in all arrays; large tokenizers have under a million, and each takes a step to pass
NESTING_LIMIT = 8  # arrays within arrays; llama.cpp reads none
ALIGNMENT_LIMIT = 1 << 21  # a huge page; a repair may have to write that much padding
WINDOW = 1 << 14  # bytes of strings that are read at once; small, since each short array reads one too

TENSOR_COUNT = range(8, 16)  # its bytes, after the signature and the version

_PLAIN_TYPES = {
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    "BF16": "bfloat16",
}
ByteOrder = Literal["little", "big"]


@dataclass(frozen=True)
class Split:
    """A file's place among those of one model."""

    number: int  # from 0
    files: int
    tensors: int  # in all the files


@dataclass(frozen=True)
class Header:
    byte_order: ByteOrder
    metadata: Mapping[str, str]  # an array is given by its length and digest
    tensors: Mapping[str, Tensor]
    starts: Mapping[str, int]
    end: int  # of the last tensor, or of the header if there is none
    padded_end: int
    split: Split | None
    alignment: int
    records: Mapping[str, range]  # the bytes that describe each tensor, which end the header


class _UnknownType(Exception):
    """Holds the tensor's name and the type's number."""


def read_header(path: Path, label: str) -> Header:
    with open(path, "rb") as stream:
        try:
            return _header(_Cursor(stream))
        except _UnknownType as error:
            raise UnsupportedError(
                f"{label} gives {error.args[0][:80]} the unknown type {error.args[1]}; run `pip install -U gguf`, "
                "or if its header is damaged, restore it with --parity or a copy"
            ) from error
        except ValueError as error:
            raise FileError(
                f"{label} has a broken GGUF header ({str(error)[:160]}); only --parity or another copy can restore it"
            ) from error


class _Cursor:
    """Reads on from the start of the file, and never past its end or the limits."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.file_size = os.fstat(stream.fileno()).st_size
        self.position = 0
        self.byte_order: ByteOrder = "little"
        self._items_left = ITEM_LIMIT

    def take(self, count: int) -> bytes:
        self.position += count
        if self.position > self.file_size:
            raise ValueError(f"it needs {self.position:,} bytes in a file of {self.file_size:,}")
        if self.position > HEADER_LIMIT:
            raise ValueError(f"it is longer than the limit of {HEADER_LIMIT:,} bytes")
        return self._stream.read(count)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size), self.byte_order)

    def count(self, size: int, limit: int, what: str) -> int:
        if (count := self.number(size)) > limit:
            raise ValueError(f"it claims {count:,} {what}, and the limit is {limit:,}")
        return count

    def string(self) -> bytes:
        return self.take(self.number(8))

    def value(self, kind: GGUFValueType) -> str:
        if kind == GGUFValueType.STRING:
            return self.string().decode(errors="backslashreplace")
        if kind == GGUFValueType.ARRAY:
            digest = hashlib.sha256()
            return f"{self._array(digest, depth=1)} values, SHA-256 {digest.hexdigest()}"
        return str(self._scalars(kind, 1)[0])

    def _scalars(self, kind: GGUFValueType, count: int) -> np.ndarray:
        dtype = np.dtype(GGUFReader.gguf_scalar_to_np[kind])
        return np.frombuffer(self.take(count * dtype.itemsize), dtype.newbyteorder(self.byte_order))

    def _array(self, digest: "hashlib._Hash", depth: int) -> int:
        """Pass over an array, adding it to `digest`, and return its length."""
        kind, length = GGUFValueType(self.number(4)), self.number(8)
        if kind not in (GGUFValueType.STRING, GGUFValueType.ARRAY):
            digest.update(self._scalars(kind, length).data)
            return length
        self._items_left -= length
        if self._items_left < 0 or depth > NESTING_LIMIT:
            raise ValueError(f"its arrays hold over {ITEM_LIMIT:,} strings, or nest over {NESTING_LIMIT} deep")
        if kind == GGUFValueType.STRING:
            self._strings(digest, length)
        else:
            for _ in range(length):
                self._array(digest, depth + 1)
        return length

    def _strings(self, digest: "hashlib._Hash", count: int) -> None:
        """This runs over every token and merge, so their lengths are followed in memory, a window at a time."""
        length_at = struct.Struct("<Q" if self.byte_order == "little" else ">Q").unpack_from
        while count:
            window = self._stream.read(WINDOW)
            self._stream.seek(self.position)
            end, last_start = 0, len(window) - 8
            while count and end <= last_start:
                end += 8 + length_at(window, end)[0]
                count -= 1
            digest.update(self.take(end or 8))  # with no length left in the file, this fails


def _header(cursor: _Cursor) -> Header:
    if cursor.take(4) != b"GGUF":
        raise ValueError("it does not begin with GGUF")
    version = cursor.take(4)
    cursor.byte_order = "little" if any(version[:2]) else "big"  # nothing else in the file tells
    if (number := int.from_bytes(version, cursor.byte_order)) not in READER_SUPPORTED_VERSIONS:
        raise ValueError(f"its version is {number}, not one of {READER_SUPPORTED_VERSIONS}")
    tensor_count, key_count = cursor.count(8, ENTRY_LIMIT, "tensors"), cursor.count(8, ENTRY_LIMIT, "keys")
    metadata = _metadata(cursor, key_count)
    entries, records = [], {}
    for _ in range(tensor_count):
        first = cursor.position
        entries.append(_entry(cursor))
        records[entries[-1][1].name] = range(first, cursor.position)
    entries.sort(key=lambda entry: (entry[0], entry[1].size))
    alignment = _alignment(metadata)
    end = cursor.position
    data_start = _padded(end, alignment)
    tensors, starts = {}, {}
    for offset, tensor in entries:
        if tensor.name in tensors:
            raise ValueError(f"{tensor.name} occurs twice")
        start = starts[tensor.name] = data_start + offset
        if start != _padded(end, alignment):  # llama.cpp refuses gaps too, and a damaged shape shows as one
            raise ValueError(f"the offset of {tensor.name} does not match its neighbour's shape")
        end = start + tensor.nbytes
        missing = min(max(end - cursor.file_size, 0), tensor.nbytes)
        tensors[tensor.name] = Tensor(tensor.name, tensor.dtype, tensor.shape, missing, packed=tensor.packed)
    padded_end = _padded(end, alignment)
    return Header(cursor.byte_order, metadata, tensors, starts, end, padded_end, _split(metadata), alignment, records)


def _metadata(cursor: _Cursor, count: int) -> dict[str, str]:
    metadata: dict[str, str] = {}
    for _ in range(count):
        if (key := cursor.string().decode()) in metadata:
            raise ValueError(f"the key {key!r} occurs twice")
        metadata[key] = cursor.value(GGUFValueType(cursor.number(4)))
    return metadata


def _entry(cursor: _Cursor) -> tuple[int, Tensor]:
    """A tensor's offset in the data, and the tensor. Quantised blocks are seen as bytes, a row for each row."""
    name = cursor.string().decode()
    shape = tuple(cursor.number(8) for _ in range(cursor.count(4, AXES_LIMIT, "axes")))[::-1]
    code, offset = cursor.number(4), cursor.number(8)
    if not is_possible_shape(shape):
        raise ValueError(f"{name} has an impossible shape")
    if code not in GGML_QUANT_SIZES:
        raise _UnknownType(name, code)
    kind = GGMLQuantizationType(code)
    if kind.name in _PLAIN_TYPES:
        return offset, Tensor(name, named_type(_PLAIN_TYPES[kind.name]), shape)
    block_values, block_bytes = GGML_QUANT_SIZES[kind]
    if not shape or shape[-1] % block_values:
        raise ValueError(f"the rows of {name} end inside a block of {kind.name}")
    row_bytes = shape[-1] // block_values * block_bytes
    return offset, Tensor(name, np.dtype(np.uint8), (*shape[:-1], row_bytes), packed=(kind.name, shape))


def _alignment(metadata: Mapping[str, str]) -> int:
    alignment = int(metadata.get(Keys.General.ALIGNMENT, GGUF_DEFAULT_ALIGNMENT))
    if not 0 < alignment <= ALIGNMENT_LIMIT or alignment.bit_count() != 1:
        raise ValueError(f"its alignment is {alignment}, not a power of two up to {ALIGNMENT_LIMIT:,}")
    return alignment


def _split(metadata: Mapping[str, str]) -> Split | None:
    keys = (Keys.Split.LLM_KV_SPLIT_NO, Keys.Split.LLM_KV_SPLIT_COUNT, Keys.Split.LLM_KV_SPLIT_TENSORS_COUNT)
    split = Split(*(int(metadata.get(key, 0)) for key in keys))
    if split.files <= 1:  # merging leaves the keys, with a count of 0
        return None
    if not 0 <= split.number < split.files < ENTRY_LIMIT:
        raise ValueError(f"it calls itself file {split.number + 1} of {split.files}")
    return split


def _padded(position: int, alignment: int) -> int:
    return position + -position % alignment
