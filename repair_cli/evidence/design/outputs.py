"""The outputs of a repaired layer on the training samples, which are the design of the next."""

import numpy as np

from repair_cli.core.activation import Activation
from repair_cli.core.floats import Array, epsilon, widen
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.results import Accepted, LayerResult
from repair_cli.evidence.design.view import View, read_bias
from repair_cli.formats.tensors import Store
from repair_cli.report import Status, TensorReport


def outputs_of(context: RepairContext, result: LayerResult, *, maybe_joint: bool) -> Features | None:
    """None if the layer could not be restored, or cannot be followed.

    If a later layer was `maybe_joint`ly trained with this one, it also saw the outputs of the initial weights.
    """
    if result.view is None or result.features is None:
        return None
    layer, view, inputs = result.layer, result.view.whole, result.features
    sums = _restored_sums(context, result, view, inputs.final)
    if sums is None:
        return None
    activation = Activation(layer.activation or context.design.activation or "tanh", context.design.centred)
    initial_sums = _initial_sums(context, layer, view, inputs) if maybe_joint else None
    # Only our own training computes a layer's outputs from the very weights that it stores.
    faithful = layer.fit == "frozen" or (layer.drift_limit == 0 and layer.weight in context.unchanged)
    return Features(
        final=activation(sums),
        initial=None if initial_sums is None else activation(initial_sums),
        hidden=True,
        by_descent=not result.summary.unproven if result.summary else layer.fit in ("exact", "approximate"),
        inherited=max(inputs.inherited, 0 if faithful else epsilon(view.tensor.dtype)),
        approximate=inputs.approximate or bool(result.plan and result.plan.approximate),
    )


def _restored_sums(context: RepairContext, result: LayerResult, view: View, inputs: Array) -> Array | None:
    """(samples, width) inputs to (samples, units) sums, with the bias and before the activation."""
    sums = _weighted_sums(context, result, view, inputs)
    if sums is None:
        return None
    if result.layer.bias:
        bias = _restored_bias(context, result, result.layer.bias)
        if bias is None:
            return None
        sums = sums + widen(bias)
    return sums if np.isfinite(sums).all() else None  # a bias that nothing checks may be NaN


def _weighted_sums(context: RepairContext, result: LayerResult, view: View, inputs: Array) -> Array | None:
    name, decision = result.layer.weight, result.decision
    if isinstance(decision, Accepted) and name not in context.unchanged and decision.decoded.sums is not None:
        return decision.decoded.sums + _sums_of_left_out(context, decision.decoded.plan.view, inputs)
    source = _best_source(context, result.reports[name])
    return view.sums(source, inputs) if source else None


def _sums_of_left_out(context: RepairContext, view: View, inputs: Array) -> Array | float:
    if not view.left_out:
        return 0.0
    with np.errstate(all="ignore"):
        blocks = view.whole.blocks(context.model)
        return np.hstack([inputs[:, view.left_out] @ widen(block[:, view.left_out]).T for block in blocks])


def _restored_bias(context: RepairContext, result: LayerResult, name: str) -> Array | None:
    if isinstance(result.decision, Accepted) and name not in context.unchanged:
        decoded = result.decision.decoded
        if decoded.plan.with_bias and not decoded.summary.unproven:
            return decoded.bias
    return read_bias(_best_source(context, result.reports[name]), result.layer)


def _best_source(context: RepairContext, report: TensorReport) -> Store | None:
    """Where the best values are of a tensor that decoding did not supply. If it was repaired, it was frozen."""
    if context.trusted or report.status in (Status.INTACT, Status.UNCHECKED):
        return context.model
    return context.initial if report.status == Status.REPAIRED else None


def _initial_sums(context: RepairContext, layer: Layer, view: View, inputs: Features) -> Array | None:
    """(samples, units), as they were when training began. None for a layer that began at zero."""
    initial = context.initial_of(layer)
    if not initial:
        return None
    sums = view.sums(initial, inputs.final if inputs.initial is None else inputs.initial)
    bias = read_bias(initial, layer)
    return sums if bias is None else sums + widen(bias)
