"""Finding the tensors of an ONNX model without loading their values.

The messages that can hold a tensor are walked field by field; `onnx` parses everything else in them.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import onnx
from google.protobuf.message import DecodeError

from repair_cli.errors import listing
from repair_cli.formats import protobuf
from repair_cli.formats.protobuf import Field

FIELD_LIMIT = 1 << 20  # fields that are walked; a node takes one, a tensor about ten
NESTING_LIMIT = 100  # messages within messages, as in the protobuf library
PARSED_LIMIT = 1 << 28  # bytes that the library is given in all: the graph, and values that are not stored as they are
NODE_LIMIT = 1 << 26  # bytes; a node up to this is parsed whole, since a tree ensemble's has millions of fields
FIRST_IR_WITH_OPSETS = 3
GRAPH_DIGEST = "onnx.graph_sha256"  # the key in the metadata by which --reference sees another graph

_VALUE_FIELDS = ("raw_data", "float_data", "double_data", "int32_data", "int64_data", "uint64_data")
# The fields of each message that lead to values, and the message that they hold.
_INNER: dict[Any, Mapping[str, Any]] = {
    onnx.ModelProto: {
        "graph": onnx.GraphProto,
        "training_info": onnx.TrainingInfoProto,
        "functions": onnx.FunctionProto,
    },
    onnx.TrainingInfoProto: {"initialization": onnx.GraphProto, "algorithm": onnx.GraphProto},
    onnx.FunctionProto: {"node": onnx.NodeProto, "attribute_proto": onnx.AttributeProto},
    onnx.GraphProto: {
        "node": onnx.NodeProto,
        "initializer": onnx.TensorProto,
        "sparse_initializer": onnx.SparseTensorProto,
    },
    onnx.NodeProto: {"attribute": onnx.AttributeProto},
    onnx.AttributeProto: {
        **dict.fromkeys(("t", "tensors"), onnx.TensorProto),
        **dict.fromkeys(("g", "graphs"), onnx.GraphProto),
        **dict.fromkeys(("sparse_tensor", "sparse_tensors"), onnx.SparseTensorProto),
    },
    onnx.SparseTensorProto: {"values": onnx.TensorProto, "indices": onnx.TensorProto},
    onnx.TensorProto: dict.fromkeys(_VALUE_FIELDS),
}
_INNER_NAMES = {
    kind: {kind.DESCRIPTOR.fields_by_name[name].number: name for name in inner} for kind, inner in _INNER.items()
}


@dataclass(frozen=True)
class Entry:
    """One TensorProto."""

    name: str
    description: onnx.TensorProto  # all but its values
    values: Sequence[tuple[str, Field]]  # each field of values, with its name
    enclosing: tuple[Field, ...]  # the last is the tensor's own


class Graph:
    """Raises ValueError for a file that is not a whole model."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._fields_left, self._bytes_left = FIELD_LIMIT, PARSED_LIMIT
        self._digest = hashlib.sha256()
        self._defined, self._used = {""}, set[str]()  # an empty name is an optional input that is left out
        model, inner = self._split(onnx.ModelProto, self._top_fields())
        if not any(name == "graph" for name, _ in inner):
            raise ValueError("it has no graph")
        if model.ir_version >= FIRST_IR_WITH_OPSETS and not model.opset_import:
            raise ValueError("it names no operator set, as if its end were cut off")
        self._digest.update(b"".join(opset.SerializeToString() for opset in model.opset_import))
        self.entries = list(self._within(onnx.ModelProto, inner, (), ""))
        if undefined := self._used - self._defined:
            raise ValueError(f"nothing in it defines {listing(map(str, undefined), most=3)}")
        self.metadata = {_text(entry.key): _text(entry.value) for entry in model.metadata_props}
        self.metadata[GRAPH_DIGEST] = self._digest.hexdigest()

    def parse(self, kind: Any, fields: Sequence[Field]) -> Any:
        """A message of just these fields."""
        self._bytes_left -= sum(len(field.span) for field in fields)
        if self._bytes_left < 0:
            raise ValueError(f"its graph and integer-coded values are over the limit of {PARSED_LIMIT:,} bytes")
        return _parsed(kind, b"".join(protobuf.read_span(self._stream, field.span) for field in fields))

    def _top_fields(self) -> list[Field]:
        size = os.fstat(self._stream.fileno()).st_size
        try:
            return self._fields(range(size))
        except protobuf.Overrun as error:
            raise ValueError(f"it is cut short or damaged: {size:,} bytes of at least {error.stop:,}") from error

    def _fields(self, message: range) -> list[Field]:
        found = []
        for field in protobuf.fields(self._stream, message):
            found.append(field)
            self._fields_left -= 1
            if self._fields_left < 0:
                raise ValueError(f"it has more than the limit of {FIELD_LIMIT:,} fields")
        return found

    def _split(self, kind: Any, fields: Sequence[Field]) -> tuple[Any, list[tuple[str, Field]]]:
        """The message without the fields that lead to values, and those fields with their names."""
        names = _INNER_NAMES[kind]
        message = self.parse(kind, [field for field in fields if field.number not in names])
        return message, [(names[field.number], field) for field in fields if field.number in names]

    def _within(
        self, kind: Any, inner: Sequence[tuple[str, Field]], enclosing: tuple[Field, ...], name: str
    ) -> Iterator[Entry]:
        if len(enclosing) > NESTING_LIMIT:
            raise ValueError(f"its graphs nest deeper than the limit of {NESTING_LIMIT} messages")
        for role, field in inner:
            if field.wire_type != protobuf.DELIMITED:
                raise ValueError(f"the {role} at byte {field.start:,} is not a message")
            inner_name = f"{name}.indices" if name and role == "indices" else name
            yield from self._entries(_INNER[kind][role], (*enclosing, field), inner_name)

    def _entries(self, kind: Any, enclosing: tuple[Field, ...], name: str) -> Iterator[Entry]:
        """The tensors in the last of `enclosing`. `name` is what the node around them calls them, if there is one."""
        content = enclosing[-1].content
        if kind is onnx.NodeProto and len(content) <= NODE_LIMIT:
            node = _parsed(kind, protobuf.read_span(self._stream, content))
            if not any(map(_holds_tensors, node.attribute)):
                self._note(node)
                return
        message, inner = self._split(kind, self._fields(content))
        self._note(message)
        if kind is not onnx.TensorProto:
            yield from self._within(kind, inner, enclosing, _name_within(message, name))
        elif message.data_type != onnx.TensorProto.STRING:
            yield Entry(name or _text(message.name) or "unnamed", message, inner, enclosing)

    def _note(self, message: Any) -> None:
        """Keep the names that it defines and uses, and add it to the digest unless it only says how values are kept."""
        if isinstance(message, onnx.TensorProto):
            self._defined.add(message.name)
            if message.data_type != onnx.TensorProto.STRING:
                return
        elif isinstance(message, onnx.NodeProto):
            self._defined.update(message.output)
            self._used.update(message.input)
        elif isinstance(message, onnx.GraphProto):
            self._defined.update(value.name for value in message.input)
        elif isinstance(message, onnx.FunctionProto):
            self._defined.update(message.input)
        self._digest.update(message.SerializeToString())


def _name_within(message: Any, name: str) -> str:
    """A constant goes by its node's output, as the rest of the graph knows it. An initializer has its own name."""
    if isinstance(message, onnx.NodeProto):
        return _text(message.output[0] if message.output else message.name)
    if isinstance(message, onnx.AttributeProto):
        return name if message.name in ("value", "sparse_value") else f"{name}.{_text(message.name)}"
    return name if isinstance(message, onnx.SparseTensorProto) else ""


def _holds_tensors(attribute: onnx.AttributeProto) -> bool:
    return any(field.name in _INNER[onnx.AttributeProto] for field, _ in attribute.ListFields())


def _parsed(kind: Any, data: bytes) -> Any:
    try:
        return kind.FromString(data)
    except (DecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"a {kind.__name__} in it cannot be parsed") from error


def _text(value: str | bytes) -> str:
    """The library gives bytes where a string is not UTF-8."""
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")
