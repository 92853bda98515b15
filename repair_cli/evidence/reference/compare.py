"""Compare a model with a clean copy, to within rounding."""

import math

import numpy as np

from repair_cli.core.floats import Array, DType, differs, is_weight_type, smallest_normal, widen, within_rounding
from repair_cli.errors import MismatchError, listing
from repair_cli.evidence.damaged_values import DamagedValues, cut_short
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import Tensor
from repair_cli.report import Status, TensorReport

TYPICAL_MARGIN = 4  # times a unit's median weight: the size at which its smaller weights are taken to be rounded


def require_same_model(model: Checkpoint, reference: Checkpoint) -> None:
    """Other names mean another model. So do other sizes, unless some tensor shows that the two are akin."""
    unlike = model.tensors.keys() ^ reference.tensors.keys()
    if not unlike:
        resized = {name for name, tensor in model.tensors.items() if _resized(tensor, reference.tensors[name])}
        if resized and not any(_same_values(model, reference, name) for name in model.tensors.keys() - resized):
            unlike = resized
    if unlike:
        raise MismatchError(
            f"{reference.label} is another model than {model.label}: they differ in the name, shape or type of "
            f"{listing(unlike)}; give a clean copy of the same model"
        )


def _resized(tensor: Tensor, clean: Tensor) -> bool:
    return tensor.nbytes != clean.nbytes and math.prod(_form(tensor)[1]) != math.prod(_form(clean)[1])


def _same_values(model: Checkpoint, reference: Checkpoint, name: str) -> bool:
    tensor, clean = model.tensors[name], reference.tensors[name]
    comparable = tensor.size > 0 and not (tensor.missing or clean.missing)
    return comparable and model.digest(name) == reference.digest(name)


def _form(tensor: Tensor) -> tuple[str, tuple[int, ...]]:
    """The type and shape that the file declares."""
    return tensor.packed or (str(tensor.dtype), tensor.shape)


def differing_metadata(model: Checkpoint, reference: Checkpoint) -> set[str]:
    """The keys whose values differ, or that only one of the two has."""
    ours, theirs = ({item for file in m.files.values() for item in file.metadata.items()} for m in (model, reference))
    return {key for key, _ in ours ^ theirs}


def compare(model: Checkpoint, reference: Checkpoint, name: str, allowed: float) -> tuple[TensorReport, bool]:
    """The verdict, and whether the tensors are equal bit for bit. Differences up to `allowed` also pass."""
    tensor, clean = model.tensors[name], reference.tensors[name]
    damaged, identical = DamagedValues(tensor), True
    if clean.is_placeholder:
        reference.require_whole()
    if _form(tensor) != _form(clean) and not tensor.is_placeholder:
        ours, theirs = (f"{kind} {list(shape)}" for kind, shape in (_form(tensor), _form(clean)))
        return damaged.report(Status.UNREPAIRABLE, f"is {ours}, but {theirs} in the reference"), False
    for index in () if tensor.missing or clean.missing else tensor.pieces():
        values, original = model.read(name, index), reference.read(name, index)
        changed = differs(values, original)
        if changed.any():
            identical = False
            if is_weight_type(tensor.dtype):
                changed &= ~_close(widen(values), widen(original), tensor.dtype, allowed)
            damaged.add(index, changed)
    if reference.loss(name):
        reference.require_whole()
    if tensor.missing:
        return cut_short(model, name), False
    if damaged.count or model.loss(name):
        return damaged.report(Status.UNREPAIRABLE, model.loss(name) or "differs from the reference"), False
    return damaged.report(Status.INTACT), identical


def _close(values: Array, original: Array, dtype: DType, allowed: float) -> Array:
    """A restored value is as exact as its unit's typical weight, however small it is itself."""
    size = np.atleast_1d(np.where(np.isfinite(original), np.abs(original), 0))
    rows = size.reshape(len(size) if size.ndim > 1 else 1, -1)
    size = np.maximum(rows, TYPICAL_MARGIN * np.maximum(_typical(rows), _typical(rows.T).T))  # units may lie either way
    tolerance = within_rounding(dtype) * (size.reshape(original.shape) + smallest_normal(dtype))
    with np.errstate(all="ignore"):
        near = np.abs(values - original) <= np.maximum(tolerance, allowed)
    return near | (values == original) | (np.isnan(values) & np.isnan(original))


def _typical(rows: Array) -> Array:
    """The median of each row's nonzero values, or zero for a row of just one such value, as a mask has."""
    ordered = np.sort(rows, axis=1)
    zeros = np.minimum((ordered == 0).sum(axis=1, keepdims=True), rows.shape[1] - 1)
    median = np.take_along_axis(ordered, (zeros + rows.shape[1] - 1) // 2, axis=1)
    return np.where(median < ordered[:, -1:], median, 0)
