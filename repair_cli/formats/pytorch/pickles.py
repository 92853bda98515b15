"""A pickle's opcodes, read into inert records of what it would have built."""

import pickletools
import warnings
from dataclasses import dataclass
from typing import Any, BinaryIO

SIZE_LIMIT = 1 << 27  # bytes; storages lie outside the pickle, so only NumPy arrays inside make it large
OPCODE_LIMIT = 4_000_000  # a tensor takes about 35, and each may cost 100 bytes of memory

_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT", "NONE"),
    *("STRING", "UNICODE", "SHORT_BINUNICODE", "BINUNICODE8"),
}
_BYTES = {"SHORT_BINBYTES": 2, "BINBYTES": 5, "BINBYTES8": 9, "BYTEARRAY8": 9}  # each with the length of its prefix
_OLD_STRINGS = {"SHORT_BINSTRING": 2, "BINSTRING": 5}  # Python 2's, which may be text or bytes
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


class BrokenPickle(ValueError):
    """Says what is wrong, in a few words."""


class OverLimit(Exception):
    """Names the limit."""


@dataclass(frozen=True, slots=True)
class Global:
    module: str
    name: str


@dataclass(eq=False, slots=True)
class Call:
    """An object that would be made by a call and then filled. A dictionary is one with no callee."""

    callee: Any = None
    arguments: Any = ()
    state: Any = None
    items: list[Any] | None = None  # keys and values in turn; keys are never hashed
    elements: list[Any] | None = None

    @property
    def pairs(self) -> list[tuple[Any, Any]]:
        return list(zip(self.items[::2], self.items[1::2], strict=True)) if self.items else []


@dataclass(eq=False, slots=True)
class Persistent:
    """A reference to something outside the pickle."""

    identity: Any


@dataclass(eq=False, slots=True)
class Blob:
    """Bytes, and where the pickle holds them."""

    data: bytes
    start: int
    stop: int
    as_text: bool = False  # protocol 2 has no bytes: it writes a length, and them as Latin-1 text in UTF-8

    def spelled(self, data: bytes) -> bytes:
        """What stands from `start` to `stop` for other bytes of the same number."""
        if not self.as_text:
            return data
        text = data.decode("latin-1").encode()
        return len(text).to_bytes(4, "little") + text


@dataclass(frozen=True)
class Pickle:
    root: Any
    references: list[Persistent]


_ENCODE = Global("_codecs", "encode")


def read_pickle(stream: BinaryIO) -> Pickle:
    """The one at the stream's position, which is left after it."""
    machine = _Machine()
    bounded: Any = _Bounded(stream)
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes in damaged text
            for count, (opcode, argument, position) in enumerate(pickletools.genops(bounded)):
                if count == OPCODE_LIMIT:
                    raise OverLimit(f"{OPCODE_LIMIT:,} opcodes")
                machine.step(opcode.name, argument, range(position or 0, bounded.position))
        return Pickle(machine.stack.pop(), machine.references)
    except (IndexError, KeyError) as error:
        raise BrokenPickle("it uses a value that it never gave") from error
    except (ValueError, OverflowError) as error:
        raise BrokenPickle(str(error)) from error


class _Bounded:
    """A length in the pickle must not decide how much is allocated."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.position = stream, stream.tell()
        self._stop = self.position + SIZE_LIMIT

    def read(self, count: int) -> bytes:
        if self.position + count > self._stop:
            raise OverLimit(f"{SIZE_LIMIT:,} bytes")
        data = self._stream.read(count)
        self.position += len(data)
        return data

    def readline(self) -> bytes:
        line = self._stream.readline(self._stop - self.position)
        self.position += len(line)
        return line

    def tell(self) -> int:
        return self.position


class _Machine:
    def __init__(self) -> None:
        self.stack: list[Any] = []
        self.references: list[Persistent] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}

    def step(self, name: str, argument: Any, span: range) -> None:
        stack = self.stack
        match name:
            case "BINPUT" | "LONG_BINPUT" | "PUT" | "MEMOIZE":
                self._memo[len(self._memo) if name == "MEMOIZE" else _slot(argument)] = stack[-1]
            case "BINGET" | "LONG_BINGET" | "GET":
                stack.append(self._memo[_slot(argument)])
            case "MARK":
                self._marks.append(len(stack))
            case "POP" if self._marks and self._marks[-1] == len(stack):
                self._marks.pop()
            case "POP":
                stack.pop()
            case "POP_MARK":
                self._marked()
            case "DUP":
                stack.append(stack[-1])
            case "APPEND" | "APPENDS" | "ADDITEMS":
                self._append(self._take(1) if name == "APPEND" else self._marked())
            case "SETITEM" | "SETITEMS":
                self._set_items(self._take(2) if name == "SETITEM" else self._marked())
            case "BUILD":
                state = stack.pop()
                self._top_call().state = state
            case "PROTO" | "FRAME" | "STOP" | "READONLY_BUFFER":
                pass
            case _:
                stack.append(self._value(name, argument, span))

    def _value(self, name: str, argument: Any, span: range) -> Any:
        if name in _LITERALS:
            return argument
        if name in _TUPLES:
            return tuple(self._take(_TUPLES[name]))
        if name in _BYTES:
            return Blob(bytes(argument), span.start + _BYTES[name], span.stop)
        if name in _OLD_STRINGS:
            ends_array_state = len(self.stack) > 1 and type(self.stack[-1]) is bool and type(self.stack[-2]) is Call
            start = span.start + _OLD_STRINGS[name]
            return Blob(argument.encode("latin-1"), start, span.stop) if ends_array_state else argument
        match name:
            case "BINUNICODE":
                if self.stack and type(self.stack[-1]) is Global and self.stack[-1] == _ENCODE:
                    return Blob(argument.encode("latin-1", "replace"), span.start + 1, span.stop, as_text=True)
                return argument
            case "NEWTRUE" | "NEWFALSE":
                return name == "NEWTRUE"
            case "TUPLE" | "FROZENSET":
                return tuple(self._marked())
            case "EMPTY_LIST" | "EMPTY_SET":
                return []
            case "LIST":
                return self._marked()
            case "EMPTY_DICT":
                return Call()
            case "DICT":
                return Call(items=_paired(self._marked()))
            case "GLOBAL":
                return Global(*argument.partition(" ")[::2])
            case "STACK_GLOBAL":
                return Global(*(part if isinstance(part, str) else "" for part in self._take(2)))
            case "EXT1" | "EXT2" | "EXT4":
                return Global("", "")
            case "REDUCE" | "NEWOBJ":
                return Call(*self._take(2))
            case "NEWOBJ_EX":
                return Call(*self._take(3))  # the keywords stand in for a state
            case "INST":
                return Call(Global(*argument.partition(" ")[::2]), tuple(self._marked()))
            case "OBJ":
                parts = self._marked()
                return Call(parts[0], tuple(parts[1:]))
            case "BINPERSID" | "PERSID":
                self.references.append(Persistent(self.stack.pop() if name == "BINPERSID" else argument))
                return self.references[-1]
        raise ValueError(f"{name} needs data from outside the file")

    def _take(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _marked(self) -> list[Any]:
        first = self._marks.pop()
        values = self.stack[first:]
        del self.stack[first:]
        return values

    def _top_call(self) -> Call:
        if not isinstance(top := self.stack[-1], Call):
            raise ValueError("it fills something that is not an object")
        return top

    def _append(self, values: list[Any]) -> None:
        if isinstance(self.stack[-1], list):
            self.stack[-1] += values
        elif (call := self._top_call()).elements is None:
            call.elements = values
        else:
            call.elements += values

    def _set_items(self, items: list[Any]) -> None:
        if (call := self._top_call()).items is None:
            call.items = _paired(items)
        else:
            call.items += _paired(items)


def _slot(number: int) -> int:
    """Small numbers are their own hashes, so they cannot be chosen to collide."""
    if not 0 <= number < 1 << 32:
        raise ValueError("a memo has an impossible number")
    return number


def _paired(items: list[Any]) -> list[Any]:
    if len(items) % 2:
        raise ValueError("a key has no value")
    return items
