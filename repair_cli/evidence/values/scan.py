"""What a tensor's values show by themselves."""

import numpy as np

from repair_cli.core.floats import is_extension, widen
from repair_cli.evidence.damaged_values import DamagedValues, cut_short
from repair_cli.evidence.values.conventions import is_mask, why_zero
from repair_cli.formats.tensors import Store
from repair_cli.report import Status, TensorReport

ZERO = "the whole matrix is zero"
NOT_FINITE = "NaN or Inf that no digest or reference vouches for"
MASK = "holds -Inf in the pattern of a mask, which is taken to be meant"


def scan(model: Store, name: str) -> TensorReport:
    """Look for missing bytes, NaN, Inf and a wholly zero matrix: all that shows without any reference."""
    tensor = model.tensors[name]
    if tensor.missing:
        return cut_short(model, name)
    damaged = DamagedValues(tensor)
    floating = tensor.dtype.kind in "fc" or is_extension(tensor.dtype)
    zero = floating and tensor.size > 1 and len(tensor.shape) > 1
    only_minus_inf = tensor.dtype.kind != "c"
    for index in tensor.pieces():
        values = model.read(name, index)
        if floating:
            with np.errstate(invalid="ignore"):
                not_finite = ~np.isfinite(values)
                damaged.add(index, not_finite)
                zero = zero and not values.any()
                if only_minus_inf and damaged.count:
                    only_minus_inf = bool((widen(values[not_finite]) == -np.inf).all())
    if loss := model.loss(name):
        return damaged.report(Status.UNREPAIRABLE, loss)
    if zero:
        if convention := why_zero(model, name):
            return damaged.report(Status.UNCHECKED, convention)
        damaged.count = tensor.size
        return damaged.report(Status.UNREPAIRABLE, ZERO)
    if not damaged.count:
        return damaged.report(Status.UNCHECKED)
    if only_minus_inf and is_mask(model, name):
        return TensorReport(name=name, status=Status.UNCHECKED, note=MASK)
    return damaged.report(Status.UNREPAIRABLE, NOT_FINITE)
