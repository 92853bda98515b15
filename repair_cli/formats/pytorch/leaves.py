"""What the records of a pickle say of a storage, a tensor or a NumPy array. The forms are those of torch._utils."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from repair_cli.core.floats import DType, named_type
from repair_cli.formats.npz_file import number_type
from repair_cli.formats.pytorch.pickles import Blob, BrokenPickle, Call, Global, Persistent
from repair_cli.formats.runs import Placement
from repair_cli.formats.tensors import AXES_LIMIT
from repair_cli.formats.views import is_possible, without_idle_strides

COUNT_LIMIT = 1 << 56  # of values in a storage, and so of any offset or stride; their bytes then fit in 63 bits
KEY_LIMIT = 256  # characters; a storage's key is a number
_STORAGE_TYPES = {
    **{"Double": "float64", "Float": "float32", "Half": "float16", "BFloat16": "bfloat16"},
    **{"Long": "int64", "Int": "int32", "Short": "int16", "Char": "int8", "Byte": "uint8", "Bool": "bool"},
    **{"ComplexDouble": "complex128", "ComplexFloat": "complex64", "Untyped": "uint8", "_Untyped": "uint8"},
    **{"QInt8": "int8", "QUInt8": "uint8", "QInt32": "int32", "QUInt4x2": "uint8", "QUInt2x4": "uint8"},
}
_PACKED_STORAGES = ("QUInt4x2", "QUInt2x4")  # several values to a byte, so their tensors' shapes say nothing of bytes
_SAME_IN_NUMPY = {
    *_STORAGE_TYPES.values(),
    *("uint16", "uint32", "uint64"),
    *(f"float8_{form}" for form in ("e5m2", "e4m3fn", "e5m2fnuz", "e4m3fnuz", "e8m0fnu")),
}
_WIDE_OPAQUE = {
    "bits16": "uint16",
    "complex32": "uint32",
    "bcomplex32": "uint32",
}  # NumPy lacks them; others take a byte
_TENSOR_MAKERS = ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3", "_rebuild_qtensor")


@dataclass(frozen=True)
class Storage:
    key: str
    dtype: DType
    count: int
    first: int = 0  # early versions could refer to a part of a storage
    packed: bool = False

    @property
    def nbytes(self) -> int:
        return self.count * self.dtype.itemsize


@dataclass(frozen=True)
class StoredTensor:
    storage: Storage
    placement: Placement
    plain: bool = True


@dataclass(frozen=True)
class InlineArray:
    blob: Blob
    stored: DType
    shape: tuple[int, ...]
    fortran: bool


Leaf = StoredTensor | InlineArray


def function_name(call: Call, package: str) -> str | None:
    """The name of what would be called, if it is of this package."""
    callee = call.callee
    ours = isinstance(callee, Global) and (callee.module == package or callee.module.startswith(f"{package}."))
    return callee.name if ours and isinstance(call.arguments, tuple) else None


def storage_of(reference: Persistent) -> Storage | None:
    """None for the source code of a class, which the legacy form keeps in the same way."""
    match reference.identity:
        case ("module", *_):
            return None
        case ("storage", Global(name=kind), str(key), _, int(count), *part) if len(key) <= KEY_LIMIT:
            kind = kind.removesuffix("Storage")
            if kind not in _STORAGE_TYPES:
                raise BrokenPickle(f"a storage has the unknown type {kind[:40]}")
            first = part[0][1] if part and isinstance(part[0], tuple) and len(part[0]) == 3 else 0
            count, first = _counts((count, first))
            return Storage(key, named_type(_STORAGE_TYPES[kind]), count, first, packed=kind in _PACKED_STORAGES)
    raise BrokenPickle("it refers to something that is not a storage")


def whole_storage(storage: Storage) -> StoredTensor:
    placement = without_idle_strides(Placement.in_c_order(0, storage.dtype, (storage.count,)))
    return StoredTensor(storage, placement, plain=not storage.packed)


def leaf_of(value: Any) -> Leaf | None:
    if isinstance(value, Persistent):
        storage = storage_of(value)
        return whole_storage(storage) if storage else None
    if not isinstance(value, Call):
        return None
    if (maker := function_name(value, "torch")) in _TENSOR_MAKERS:
        return _tensor(maker, value.arguments)
    match function_name(value, "numpy"), value.state, value.arguments:
        case "_reconstruct", (_, shape, Call() as kind, bool(fortran), data), _:
            return _array(data, kind, shape, fortran)
        case "_frombuffer", _, (data, Call() as kind, shape, "C" | "F" as order):
            return _array(data, kind, shape, order == "F")
    return None


def _tensor(maker: str | None, arguments: tuple[Any, ...]) -> StoredTensor:
    if len(arguments) < 4 or not isinstance(arguments[0], Persistent) or not (storage := storage_of(arguments[0])):
        raise BrokenPickle("a tensor has no storage")
    if storage.packed:
        return whole_storage(storage)
    (offset,), shape, strides = _counts(arguments[1:2]), _counts(arguments[2]), _counts(arguments[3])
    if len(shape) != len(strides) or not is_possible(shape):
        raise BrokenPickle("a tensor has an impossible shape")
    dtype, plain, extras = storage.dtype, maker != "_rebuild_qtensor", arguments[6:8]
    if maker == "_rebuild_tensor_v3":
        if not extras or not isinstance(extras[0], Global):
            raise BrokenPickle("a tensor has no type")
        plain = (kind := extras[0].name) in _SAME_IN_NUMPY
        dtype = named_type(kind) if plain else np.dtype(_WIDE_OPAQUE.get(kind, "uint8"))
    negated_or_conjugate = any(isinstance(extra, Call) and extra.items for extra in extras)
    start = storage.first * storage.dtype.itemsize + offset * dtype.itemsize
    placement = without_idle_strides(Placement(start, dtype, shape, tuple(s * dtype.itemsize for s in strides)))
    if placement.extent.stop > storage.nbytes:
        raise BrokenPickle("a tensor reaches beyond its storage")
    return StoredTensor(storage, placement, plain and not negated_or_conjugate)


def _array(data: Any, kind: Call, shape: Any, fortran: bool) -> InlineArray | None:
    """None unless it holds plain numbers."""
    if isinstance(data, Call) and function_name(data, "_codecs") == "encode" and data.arguments:
        data = data.arguments[0]
    match data, kind.arguments, kind.state:
        case Blob(), (str(code), *_), (_, "<" | ">" | "|" | "=" as order, *_):
            stored = number_type(order + code[:8])
            return None if stored is None else InlineArray(data, stored, _counts(shape), fortran)
    return None


def as_part(leaf: Leaf) -> Leaf:
    """One that means nothing without what else the pickle says."""
    return replace(leaf, plain=False) if isinstance(leaf, StoredTensor) else leaf


def _counts(values: Any) -> tuple[int, ...]:
    if isinstance(values, Call) and function_name(values, "torch") == "Size" and values.arguments:
        values = values.arguments[0]
    short = isinstance(values, tuple | list) and len(values) <= AXES_LIMIT
    if not short or not all(type(value) is int and 0 <= value < COUNT_LIMIT for value in values):
        raise BrokenPickle("a shape, stride or offset is impossible")
    return tuple(values)
