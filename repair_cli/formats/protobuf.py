"""Where the fields of a protobuf message lie in a file, which the library does not tell, and how to replace some."""

import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

VARINT, FIXED64, DELIMITED, FIXED32 = 0, 1, 2, 5  # the wire types in use
VARINT_BYTES = 10  # at most, for 64 bits
COPY_BYTES = 1 << 20  # moved at once


@dataclass(frozen=True)
class Field:
    number: int
    wire_type: int
    start: int  # of its tag
    length_start: int
    content: range

    @property
    def span(self) -> range:
        return range(self.start, self.content.stop)


class Overrun(ValueError):
    """A field ends after the message that holds it."""

    def __init__(self, start: int, stop: int) -> None:
        super().__init__(f"the field at byte {start:,} is longer than what holds it")
        self.stop = stop


@dataclass(frozen=True)
class Edit:
    span: range
    data: bytes  # takes its place
    enclosing: tuple[Field, ...]  # the messages around it, whose lengths must follow


def read_span(stream: BinaryIO, span: range) -> bytes:
    stream.seek(span.start)
    return stream.read(len(span))


def fields(stream: BinaryIO, message: range) -> Iterator[Field]:
    position = message.start
    while position < message.stop:
        field = _field(read_span(stream, range(position, position + 2 * VARINT_BYTES)), position)
        if field.content.stop > message.stop:
            raise Overrun(position, field.content.stop)
        yield field
        position = field.content.stop


def _field(head: bytes, start: int) -> Field:
    tag, tag_end = _varint(head, 0)
    number, wire_type = divmod(tag, 8)
    if not number or wire_type not in (VARINT, FIXED64, DELIMITED, FIXED32):
        raise ValueError(f"no field begins at byte {start:,}")
    if wire_type == DELIMITED:
        length, begin = _varint(head, tag_end)
    elif wire_type == VARINT:
        length, begin = _varint(head, tag_end)[1] - tag_end, tag_end
    else:
        length, begin = 8 if wire_type == FIXED64 else 4, tag_end
    return Field(number, wire_type, start, start + tag_end, range(start + begin, start + begin + length))


def _varint(data: bytes, start: int) -> tuple[int, int]:
    """The number, and where it ends."""
    value = 0
    for place, byte in enumerate(data[start : start + VARINT_BYTES]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value, start + place + 1
    raise ValueError("a number has no end")


def _encoded(value: int) -> bytes:
    digits = [value >> shift & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([*(digit | 0x80 for digit in digits[:-1]), digits[-1]])


def apply_edits(path: Path, edits: Iterable[Edit]) -> None:
    """Every other byte is kept, though it may move."""
    ordered = sorted(_with_new_lengths(list(edits)), key=lambda edit: edit.span.start)
    with open(path, "r+b") as file:
        if all(len(edit.data) == len(edit.span) for edit in ordered):
            for edit in ordered:
                file.seek(edit.span.start)
                file.write(edit.data)
            return
        with tempfile.TemporaryFile(dir=path.parent) as original:
            shutil.copyfileobj(file, original)
            size, position = original.tell(), file.seek(0)
            for edit in ordered:
                _copy(original, range(position, edit.span.start), file)
                file.write(edit.data)
                position = edit.span.stop
            _copy(original, range(position, size), file)
            file.truncate()


def _with_new_lengths(edits: list[Edit]) -> list[Edit]:
    """A length may itself grow by a byte, so the innermost messages are settled first."""
    growth: Counter[Field] = Counter()
    around = {field: edit.enclosing[:depth] for edit in edits for depth, field in enumerate(edit.enclosing)}

    def count(edit: Edit) -> Edit:
        growth.update(dict.fromkeys(edit.enclosing, len(edit.data) - len(edit.span)))
        return edit

    settled = [count(edit) for edit in edits]
    for field in sorted(around, key=lambda field: -len(around[field])):
        if growth[field]:
            length = _encoded(len(field.content) + growth[field])
            settled.append(count(Edit(range(field.length_start, field.content.start), length, around[field])))
    return settled


def _copy(source: BinaryIO, span: range, target: BinaryIO) -> None:
    for start in span[::COPY_BYTES]:
        target.write(read_span(source, range(start, min(start + COPY_BYTES, span.stop))))
