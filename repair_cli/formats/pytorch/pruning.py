"""A pickle without the tensors whose storages are lost, made by rearranging its opcodes. Nothing is run.

A lost tensor's entry in a dictionary is left out, and anywhere else it becomes None. Only the opcodes that the pickle
already used are written, and those for None and memos, so `torch.load` takes it with `weights_only` if it did before.
"""

import itertools
import pickle
import pickletools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from repair_cli.formats.pytorch.pickles import BrokenPickle

_PUTS = ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE")
_GETS = ("GET", "BINGET", "LONG_BINGET")
_CALLS = ("REDUCE", "NEWOBJ", "NEWOBJ_EX", "INST", "OBJ")
_TUPLES = ("TUPLE", "TUPLE1", "TUPLE2", "TUPLE3")
_FILLERS = ("BUILD", "APPEND", "APPENDS", "ADDITEMS", "SETITEM", "SETITEMS")  # each leaves its first operand there
_DISCARDS = ("POP", "POP_MARK", "DUP")  # picklers need these only for a tuple that holds itself


@dataclass(frozen=True, eq=False, slots=True)
class _Node:
    """One value: the opcode that makes it, after those that make its operands."""

    code: bytes
    operands: tuple["_Node", ...] = ()
    is_lost: bool = False
    lacks_part: bool = False  # it is a tuple with something lost in it, so no call can be made with it
    memo: "_Node | None" = None  # of a reference: the node that put its value in the memo


_MARK = _Node(pickle.MARK)


def without_references(data: bytes, lost: Iterable[bool]) -> bytes:
    """`lost` tells for each persistent reference, in order, whether it is to go."""
    protocol, root = _parsed(data, iter(lost))
    return b"".join([protocol, *_opcodes(root), pickle.STOP])


def _parsed(data: bytes, lost: Iterator[bool]) -> tuple[bytes, _Node]:
    protocol = b""
    stack: list[_Node] = []
    memos: dict[object, _Node] = {}
    for (opcode, argument, start), (_, _, stop) in itertools.pairwise(pickletools.genops(data)):
        name, code = opcode.name, data[start:stop]
        if name in _DISCARDS:
            raise BrokenPickle("an object in it holds itself, so no tensor can be left out")
        if name == "PROTO":
            protocol = code
        elif name == "MARK":
            stack.append(_MARK)
        elif name in _PUTS:
            if name == "MEMOIZE":  # it counts the memos before it, and some of those may go
                argument, code = len(memos), pickle.LONG_BINPUT + len(memos).to_bytes(4, "little")
            stack[-1] = memos[argument] = _Node(code, (stack[-1],), stack[-1].is_lost, stack[-1].lacks_part)
        elif name in _GETS:
            memo = memos[argument]
            stack.append(_Node(code, (), memo.is_lost, memo.lacks_part, memo))
        elif name != "FRAME":  # frames are optional, and would have the wrong lengths
            operands = _take_operands(stack, opcode)
            is_reference = name in ("BINPERSID", "PERSID")
            stack.append(_Node(code, operands, next(lost)) if is_reference else _made(name, code, operands))
    return protocol, stack[-1]


def _take_operands(stack: list[_Node], opcode: pickletools.OpcodeInfo) -> tuple[_Node, ...]:
    first = len(stack) - len(opcode.stack_before)
    if pickletools.markobject in opcode.stack_before:
        mark = next(at for at in reversed(range(len(stack))) if stack[at] is _MARK)
        first = mark - opcode.stack_before.index(pickletools.markobject)
    operands = tuple(stack[first:])
    del stack[first:]
    return operands


def _made(name: str, code: bytes, operands: tuple[_Node, ...]) -> _Node:
    is_incomplete = any(operand.is_lost or operand.lacks_part for operand in operands)
    if name in _CALLS:
        return _Node(code, operands, is_lost=is_incomplete)
    if name == "SETITEM" and any(operand.is_lost for operand in operands):
        return operands[0]
    if name == "SETITEMS":
        pairs = zip(operands[2::2], operands[3::2], strict=True)
        operands = (*operands[:2], *(part for pair in pairs if not any(p.is_lost for p in pair) for part in pair))
    is_lost = name in _FILLERS and operands[0].is_lost
    return _Node(code, operands, is_lost, lacks_part=name in _TUPLES and is_incomplete)


def _opcodes(root: _Node) -> Iterator[bytes]:
    """A value that was first given inside a lost tensor, such as a class, is spelled out where it is next used."""
    written: set[_Node] = set()
    waiting = [(root, False)]
    while waiting:
        node, has_operands_written = waiting.pop()
        if has_operands_written:
            written.add(node)
            yield node.code
        elif node.is_lost:
            yield pickle.NONE
        elif node.memo and node.memo not in written:
            waiting.append((node.memo, False))
        else:
            waiting += [(node, True), *((operand, False) for operand in reversed(node.operands))]
