"""Every tensor in a pickle, under the keys and attributes that lead to it, joined with dots."""

from collections.abc import Iterable, Iterator
from typing import Any

from repair_cli.formats.pytorch.leaves import Leaf, as_part, function_name, leaf_of
from repair_cli.formats.pytorch.pickles import OPCODE_LIMIT, Blob, Call, OverLimit, Persistent

DEPTH_LIMIT = 300  # of containers in containers; Python's own pickler gives up at about that depth
NAME_LIMIT = 500_000  # a container that is referred to twice gives its tensors twice, and so on
TEXT_LIMIT = 1 << 27  # characters in all names and their parts
STEP_LIMIT = OPCODE_LIMIT  # without sharing, a pickle has fewer values than opcodes
LONE_NAME = "weight"  # of a tensor that was saved by itself

_REGISTRIES = ("_parameters", "_buffers", "_modules")  # of a module; its state_dict leaves them out of the names
_WRAPPERS = {  # each stands for its first argument
    *("_rebuild_parameter", "_rebuild_parameter_v2", "_rebuild_parameter_with_state", "Parameter"),
    *("_rebuild_device_tensor_from_numpy", "_rebuild_device_tensor_from_cpu_tensor", "_rebuild_xla_tensor"),
    *("restore_type_tag", "build_tensorlist"),
}
_COMPRESSED_SPARSE = ("compressed_indices", "plain_indices", "values")
_MADE_OF_PARTS = ("_rebuild_sparse_tensor", "_rebuild_sparse_csr_tensor", "_rebuild_nested_tensor")

_Found = list[tuple[str, Leaf]]  # names are relative, and each part of them begins with a dot
_Children = Iterable[tuple[str, Any]]
_NOTHING: _Found = []  # shared by the many containers that hold no tensor


def named_leaves(root: Any, prefix: str = "") -> _Found:
    found = _Search().within(root, depth=0)
    return [((prefix + name).removeprefix(".") or LONE_NAME, leaf) for name, leaf in found]


class _Search:
    """Each container is searched once, however often it is referred to."""

    def __init__(self) -> None:
        self._seen: dict[int, _Found] = {}
        self._made: list[Call] = []  # kept alive, so that their ids stay theirs
        self._text = self._steps = 0

    def within(self, value: Any, depth: int) -> _Found:
        if not isinstance(value, Call | Persistent | list | tuple) or not value:
            return []
        if (known := self._seen.get(id(value))) is not None:
            return known
        if depth > DEPTH_LIMIT:
            raise OverLimit(f"{DEPTH_LIMIT} levels of nesting")
        self._seen[id(value)] = _NOTHING  # what a cycle finds
        leaf = leaf_of(value)
        found: _Found = [("", leaf)] if leaf else []
        for key, child in _beside(value) if leaf else self._children(value):
            self._steps += 1
            inner = self.within(child, depth + 1)
            self._spend(len(found) + len(inner), len(key) + sum(len(key) + len(name) for name, _ in inner), len(inner))
            found += [(key + name, leaf) for name, leaf in inner]
        if isinstance(value, Call) and function_name(value, "torch") in _MADE_OF_PARTS:
            found = [(name, as_part(leaf)) for name, leaf in found]
        self._seen[id(value)] = found or _NOTHING
        return found

    def _spend(self, names: int, text: int, steps: int) -> None:
        self._text, self._steps = self._text + text, self._steps + steps
        if names > NAME_LIMIT:
            raise OverLimit(f"{NAME_LIMIT:,} tensors")
        if self._text > TEXT_LIMIT or self._steps > STEP_LIMIT:
            raise OverLimit(f"{STEP_LIMIT:,} references or {TEXT_LIMIT:,} characters of names")

    def _children(self, value: Any) -> _Children:
        if not isinstance(value, Call):
            return _numbered(value) if isinstance(value, list | tuple) else ()
        match function_name(value, "torch"), value.arguments:
            case name, (inner, *_) if name in _WRAPPERS:
                with_state = name == "_rebuild_parameter_with_state"
                return [("", inner), *([("", value.arguments[-1])] if with_state else [])]
            case "_rebuild_from_type" | "_rebuild_from_type_v2", (maker, _, arguments, state):
                self._made.append(Call(maker, arguments))
                return [("", self._made[-1]), ("", state)]
            case "_rebuild_sparse_tensor" | "_rebuild_sparse_csr_tensor", (_, tuple(parts)):
                compressed = len(parts) > 2 and leaf_of(parts[2]) is not None  # in the other form it is the shape
                names = _COMPRESSED_SPARSE if compressed else ("indices", "values")
                return [(f".{name}", part) for name, part in zip(names, parts, strict=False)]
        return _members(value)


def _beside(leaf: Any) -> _Children:
    """The tensors that belong to a tensor: those of quantisation by channel."""
    if isinstance(leaf, Call) and function_name(leaf, "torch") == "_rebuild_qtensor":
        match leaf.arguments:
            case (_, _, _, _, (_, scales, zero_points, _), *_):
                return [(".scales", scales), (".zero_points", zero_points)]
    return ()


def _members(call: Call) -> Iterator[tuple[str, Any]]:
    match function_name(call, "collections"), call.arguments:
        case "OrderedDict", (list(pairs),):  # as Python 2 wrote it
            for number, pair in enumerate(pairs):
                is_pair = isinstance(pair, list | tuple) and len(pair) == 2
                yield (_part(pair[0], number), pair[1]) if is_pair else (f".{number}", pair)
        case _:
            yield "", call.arguments
    for number, (key, value) in enumerate(call.pairs):
        yield "" if isinstance(key, str) and key in _REGISTRIES else _part(key, number), value
    yield "", call.elements
    match call.state:
        case (Call(callee=None) | None as attributes, Call(callee=None) as slots):
            yield from (("", attributes), ("", slots))
        case state:
            yield "", state


def _numbered(values: Iterable[Any]) -> _Children:
    return ((f".{number}", value) for number, value in enumerate(values))


def _part(key: Any, number: int) -> str:
    """A key that is neither text nor a number is named by its place."""
    if isinstance(key, Blob):
        key = key.data.decode(errors="replace")
    if isinstance(key, str):
        return "." + key.encode(errors="replace").decode()
    short = key is None or isinstance(key, float) or (isinstance(key, int) and key.bit_length() <= 64)
    return f".{key if short else number}"
