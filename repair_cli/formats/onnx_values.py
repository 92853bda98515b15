"""How an ONNX tensor keeps its values: as they are, here or in another file, or coded as protobuf numbers."""

import math
import re
from dataclasses import dataclass

import numpy as np
import onnx

from repair_cli.core.floats import Array, DType
from repair_cli.formats import protobuf
from repair_cli.formats.onnx_graph import Entry, Graph
from repair_cli.formats.protobuf import Edit
from repair_cli.formats.tensors import Tensor, as_bytes, is_possible_shape

_PACKED_BITS = {"INT2": 2, "UINT2": 2, "INT4": 4, "UINT4": 4, "FLOAT4E2M1": 4, "FLOAT6E2M3": 6, "FLOAT6E3M2": 6}
_UNCODED_FIELDS = ("raw_data", "float_data", "double_data")  # one packed run of these is the array's own bytes
_FIELD_TYPES = {
    "float_data": np.float32,
    "double_data": np.float64,
    "int32_data": np.int32,
    "int64_data": np.int64,
    "uint64_data": np.uint64,
}


class UnknownType(Exception):
    """Holds the tensor's name and the type's number."""


@dataclass(frozen=True)
class External:
    location: str
    offset: int
    sha1: str | None  # of the whole file


def tensor_of(entry: Entry, name: str) -> Tensor:
    code, shape = entry.description.data_type, tuple(entry.description.dims)
    if code not in onnx.helper.get_all_tensor_dtypes():
        raise UnknownType(name, code)
    if not is_possible_shape(shape):
        raise ValueError(f"{name} has an impossible shape")
    kind = onnx.TensorProto.DataType.Name(code)
    if not (bits := _PACKED_BITS.get(kind)):
        return Tensor(name, onnx.helper.tensor_dtype_to_np_dtype(code), shape)
    if 8 % bits and any(field == "int32_data" for field, _ in entry.values):
        bits = 8  # there, values that do not share a byte evenly have a number each
    return Tensor(name, np.dtype(np.uint8), ((math.prod(shape) * bits + 7) // 8,), packed=(kind, shape))


def external_of(entry: Entry, tensor: Tensor) -> External | None:
    if entry.description.data_location != onnx.TensorProto.EXTERNAL:
        return None
    keys = {pair.key: pair.value for pair in entry.description.external_data}
    location, offset, length = keys.get("location"), int(keys.get("offset", 0)), int(keys.get("length", 0))
    if not isinstance(location, str) or offset < 0 or length not in (0, tensor.nbytes):
        raise ValueError(f"the place of {tensor.name} in the external data does not match its shape")
    return External(location, offset, _sha1(keys.get("checksum")))


def _sha1(text: object) -> str | None:
    return text.lower() if isinstance(text, str) and re.fullmatch("[0-9a-fA-F]{40}", text) else None


def start_of(entry: Entry, tensor: Tensor) -> int | None:
    """Where the array's own bytes lie in the file, unless its values are coded."""
    field = "raw_data" if any(name == "raw_data" for name, _ in entry.values) else _field_of(entry)
    found = [run for name, run in entry.values if name == field]
    one_packed_run = len(found) == 1 and found[0].wire_type == protobuf.DELIMITED
    if field != "raw_data" and not (field in _UNCODED_FIELDS and one_packed_run):
        return None
    run = found[-1]  # raw_data is not a repeated field, so its last counts
    if run.wire_type != protobuf.DELIMITED or len(run.content) != tensor.nbytes:
        raise ValueError(f"{tensor.name} has {len(run.content):,} bytes, and its shape needs {tensor.nbytes:,}")
    return run.content.start


def decoded(graph: Graph, entry: Entry, tensor: Tensor) -> Array:
    field = _field_of(entry)
    message = graph.parse(onnx.TensorProto, [run for _, run in entry.values])
    numbers = np.array(getattr(message, field), _FIELD_TYPES[field])
    values = numbers.astype(_carrier(field, tensor.dtype))
    if values.nbytes != tensor.nbytes:
        raise ValueError(f"{tensor.name} has {len(numbers):,} numbers, which does not match its shape")
    # Some writers extend the sign of a 16-bit pattern, so either reading of it is taken.
    if values.itemsize < numbers.itemsize and ((numbers != values) & (numbers != _signed(values))).any():
        raise ValueError(f"{tensor.name} has numbers too large for its type")
    return values.view(tensor.dtype).reshape(tensor.shape)


def coded_edits(entry: Entry, values: Array) -> list[Edit]:
    """Replace a tensor's coded values. The first of its fields takes them all."""
    field = _field_of(entry)
    message = onnx.TensorProto()
    getattr(message, field).extend(as_bytes(values).view(_carrier(field, values.dtype)).tolist())
    first, *others = (run.span for name, run in entry.values if name == field)
    edits = [Edit(first, message.SerializeToString(), entry.enclosing)]
    return edits + [Edit(span, b"", entry.enclosing) for span in others]


def checksum_edits(entry: Entry, content: bytes, sha1: str) -> list[Edit]:
    """Replace a tensor's checksum, given the `content` of its message."""
    start = entry.enclosing[-1].content.start
    key_and_length = b"checksum\x12\x28"  # the value is the entry's field 2, and 40 bytes long
    found = re.finditer(re.escape(key_and_length) + b"([0-9a-fA-F]{40})", content)
    return [
        Edit(range(start + match.start(1), start + match.end(1)), sha1.encode(), entry.enclosing) for match in found
    ]


def _field_of(entry: Entry) -> str:
    return onnx.helper.tensor_dtype_to_field(entry.description.data_type)


def _carrier(field: str, dtype: DType) -> DType:
    """The type whose values are the field's numbers, and whose bytes are the tensor's."""
    if field in _UNCODED_FIELDS:
        return np.dtype(_FIELD_TYPES[field])
    return dtype if dtype.kind == "i" else np.dtype(f"u{dtype.itemsize}")


def _signed(values: Array) -> Array:
    return values.view(f"i{values.itemsize}")
