"""Turn what became of a layer into a report on each of its tensors."""

from dataclasses import replace

from repair_cli.core.decode import State
from repair_cli.core.floats import differs
from repair_cli.evidence.damaged_values import DamagedValues
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.decoding import DecodedLayer
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.reduction import LeftOut, look_at_left_out
from repair_cli.evidence.design.results import Accepted, Declined, LayerResult
from repair_cli.report import Status, TensorReport


def reports_from_decoding(context: RepairContext, layer: Layer, accepted: Accepted) -> dict[str, TensorReport]:
    """On the tensors that were decoded, except any whose digest shows it to be intact."""
    weights, reports = _on_weights(context, accepted), {}
    if layer.weight not in context.unchanged:
        reports[layer.weight] = replace(weights, note=_joined(context.model.loss(layer.weight), weights.note))
    if accepted.decoded.plan.with_bias and layer.bias and layer.bias not in context.unchanged:
        reports[layer.bias] = _on_bias(context, layer.bias, accepted.decoded, weights)
    return reports


def report_from_digest(context: RepairContext, result: LayerResult, by_digest: TensorReport) -> TensorReport:
    """On a tensor of a layer that has only its digest, if that, to speak for it."""
    name, status = by_digest.name, by_digest.status
    if name == result.layer.bias:
        outside = status == Status.UNCHECKED and result.plan
        return replace(by_digest, note=explanations.BIAS_OUTSIDE) if outside else by_digest
    units = result.view.units if result.view else next(iter(context.model.tensors[name].shape), 1)
    if status in (Status.INTACT, Status.REPAIRED):
        return replace(by_digest, units=units)
    assert isinstance(result.decision, Declined)  # decoding reports on all weights that lack their digest
    return replace(
        by_digest,
        status=Status.UNREPAIRABLE,
        units=units,
        unrepaired_units=units,
        note=_joined(context.model.loss(name), result.decision.reason),
        conclusive=status != Status.UNCHECKED or result.decision.certainly_damaged,
    )


def _on_weights(context: RepairContext, accepted: Accepted) -> TensorReport:
    plan, summary = accepted.decoded.plan, accepted.decoded.summary
    report = TensorReport(
        name=plan.view.tensor.name,
        status=_status(accepted.decoded, summary.restored_values),
        damaged_values=summary.restored_values + summary.suspect_values,
        units=plan.view.units,
        unrepaired_units=summary.unproven,
        stages=dict(summary.stages),
        tolerance=summary.tolerance if summary.unproven < plan.view.units else None,
        error_estimate=summary.error_estimate if plan.approximate else None,
        positions=summary.positions,
        spread=summary.spread,
        note=explanations.of_units(summary.states) or accepted.caveat,
    )
    if plan.loose_spread is not None:
        return replace(report, note=explanations.LOOSE, tolerance=None)
    if plan.view.left_out and not summary.unproven:
        report = _with_left_out(report, look_at_left_out(plan.view, context.model, summary.largest))
    if accepted.despite:
        return replace(report, note=_joined(explanations.as_guess(accepted.despite), report.note), error_estimate=None)
    if accepted.misfit:
        # Only a digest, or a unit that was repaired, shows that there is any damage at all.
        damaged = report.name in context.design.fingerprints or summary.states[State.REPAIRED] > 0
        count = report.damaged_values if damaged else 0
        return replace(report, note=accepted.misfit, conclusive=damaged, damaged_values=count)
    return report


def _with_left_out(report: TensorReport, left_out: LeftOut) -> TensorReport:
    """Plain damage there cannot be undone. It need not hold back the repair of the rest, unless it is NaN."""
    suspect, status = left_out.too_large + left_out.not_finite, report.status
    if suspect:
        status = Status.UNREPAIRABLE if left_out.not_finite or not report.damaged_values else Status.APPROXIMATE
    return replace(
        report,
        status=status,
        damaged_values=report.damaged_values + suspect,
        unchecked_values=left_out.values,
        note=explanations.of_left_out(left_out.values, suspect),
    )


def _on_bias(context: RepairContext, name: str, decoded: DecodedLayer, weights: TensorReport) -> TensorReport:
    """A bias is proven together with its unit, and shares what is said of the weights."""
    assert decoded.bias is not None and decoded.stored_bias is not None
    tensor = context.model.tensors[name]
    damaged = DamagedValues(tensor)
    damaged.add((), differs(decoded.bias, decoded.stored_bias).reshape(tensor.shape))
    return replace(
        damaged.report(_status(decoded, damaged.count), context.model.loss(name) or ""),
        units=weights.units,
        unrepaired_units=weights.unrepaired_units,
        tolerance=weights.tolerance,
        error_estimate=weights.error_estimate and decoded.summary.bias_error_estimate,
        conclusive=weights.conclusive,
    )


def _status(decoded: DecodedLayer, restored_values: int) -> Status:
    if decoded.summary.unproven:
        return Status.UNREPAIRABLE
    if decoded.plan.approximate:
        return Status.APPROXIMATE
    return Status.REPAIRED if restored_values else Status.INTACT


def _joined(*notes: str | None) -> str:
    return "; ".join(filter(None, notes))
