"""Repair one layer, given its inputs.

1. Survey a sample of units for how the layer was trained (`survey.py`).
2. Decode every block, and stage the restored weights (`decoding.py`).
3. Test the assumptions of the proof on the changes (`assumptions.py`).
4. Withdraw the repair if they fail. Otherwise stage the restored bias too.
5. If units stay unproven, try again without the weights that nothing can check (`reduction.py`).
6. If the design does not explain the layer, `--guess` replaces the values that are far off (`guessing.py`).
7. Report (`reports.py`).
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from repair_cli.core.decode import Decoder, State
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.assumptions import fault_in_design, is_only_rounding, may_be_shifted, may_hide_a_sample
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.decoding import DecodedLayer, decode_layer, put_back, stage_bias
from repair_cli.evidence.design.diagnosis import why_never_repairable, why_unproven
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.frozen import judge_by_digest
from repair_cli.evidence.design.guessing import guessed, is_unexplained
from repair_cli.evidence.design.reduction import reduced
from repair_cli.evidence.design.reports import report_from_digest, reports_from_decoding
from repair_cli.evidence.design.results import Accepted, Declined, LayerResult
from repair_cli.evidence.design.summary import Summary
from repair_cli.evidence.design.survey import Plan, Refusal, Survey
from repair_cli.evidence.design.view import View
from repair_cli.formats.tensors import MISSING_LIMIT


def repair_layer(
    context: RepairContext,
    layer: Layer,
    *,
    views: Sequence[View],
    features: Features | None,
    earlier: LayerResult | None,
    feeds_next: bool,
) -> LayerResult:
    """`feeds_next` says that a later layer needs repair, and so needs the outputs of this one."""
    decision: Accepted | Declined
    if features is None:
        decision = Declined(reason=explanations.depends_on(earlier.layer.weight if earlier else ""))
    else:
        earlier_plan = earlier.plan if earlier else None
        decision = _reason_not_to_decode(context, layer, views, features) or _prove_what_can_be(
            context, layer, views=views, features=features, earlier=earlier_plan, feeds_next=feeds_next
        )
        if views and layer.weight not in context.unchanged and is_unexplained(context, layer, decision):
            decision = guessed(context, layer, decision, views=views, features=features, feeds_next=feeds_next)
    reports = reports_from_decoding(context, layer, decision) if isinstance(decision, Accepted) else {}
    result = LayerResult(layer=layer, views=views, features=features, decision=decision, reports=reports)
    by_digest = {
        name: report_from_digest(context, result, judge_by_digest(context, name))
        for name in layer.names
        if name not in reports
    }
    return replace(result, reports=reports | by_digest)


def _reason_not_to_decode(
    context: RepairContext, layer: Layer, views: Sequence[View], features: Features
) -> Declined | None:
    if not views:
        return Declined(reason=explanations.CONVOLUTION)
    if views[0].tensor.missing > MISSING_LIMIT:
        return Declined(reason=explanations.TOO_MUCH_MISSING)
    if layer.weight in context.unchanged:
        bias_settled = not layer.bias or layer.bias in context.unchanged or layer.bias_in_row_space is False
        return Declined() if bias_settled else None
    if layer.fit == "frozen":
        return Declined(reason=explanations.OUTSIDE)
    if layer.fit == "none":
        return Declined(reason=why_never_repairable(layer, features))
    return None


def _prove_what_can_be(
    context: RepairContext,
    layer: Layer,
    *,
    views: Sequence[View],
    features: Features,
    earlier: Plan | None,
    feeds_next: bool,
) -> Accepted | Declined:
    """All of the layer if possible, and otherwise all but its weak columns. Check numbers are for one or the other."""
    attempt = partial(_repair_from_row_space, context, layer, earlier=earlier, feeds_next=feeds_next)
    if layer.left_out and (recorded := reduced(layer, views, features)):
        return attempt(views=recorded[0], features=recorded[1])
    whole = attempt(views=views, features=features)
    if not _has_unproven_units(whole) or layer.weight in context.design.checks:
        return whole
    if (smaller := reduced(layer, views, features)) is None:
        return whole
    if isinstance(whole, Accepted):
        put_back(context, whole.decoded)
    rest = attempt(views=smaller[0], features=smaller[1])
    return whole if isinstance(whole, Declined) and isinstance(rest, Declined) and not rest.summary else rest


def _has_unproven_units(decision: Accepted | Declined) -> bool:
    if isinstance(decision, Declined):
        return not decision.withdrawn
    return decision.decoded.summary.unproven > 0


def _repair_from_row_space(
    context: RepairContext,
    layer: Layer,
    *,
    views: Sequence[View],
    features: Features,
    earlier: Plan | None,
    feeds_next: bool,
) -> Accepted | Declined:
    plan = _survey(context, layer, views, features, earlier)
    if isinstance(plan, Declined):
        return plan

    decoded = decode_layer(context, layer, plan, features.final if feeds_next else None)

    if may_be_shifted(context, decoded):
        return _withdraw(context, decoded, explanations.SHIFTED, certainly_damaged=True)
    if is_only_rounding(decoded):
        put_back(context, decoded)
        decoded = replace(decoded, summary=decoded.summary.without_changes(), changed_spans=(), changes=None)
    fault = fault_in_design(decoded, features.final)
    if fault and not context.guess:
        return _withdraw(context, decoded, explanations.of_fault(fault), certainly_damaged=False)

    stage_bias(context, layer, decoded)
    if fault:  # a guess is never called exact, and neither is any layer that it feeds
        return Accepted(decoded=replace(decoded, plan=replace(plan, approximate=True)), despite=fault)
    if decoded.summary.unproven and not _design_holds(context, layer, decoded.summary):
        return Accepted(decoded=decoded, misfit=why_unproven(context, layer, views, features, decoded.summary))
    return Accepted(
        decoded=decoded, caveat=explanations.FEW_UNITS if may_hide_a_sample(decoded, features.final) else ""
    )


def _survey(
    context: RepairContext, layer: Layer, views: Sequence[View], features: Features, earlier: Plan | None
) -> Plan | Declined:
    initial, units = context.initial_of(layer), views[0].units
    context.progress(layer.weight, 0, units)
    decoder = Decoder(codes=(), solver=context.solver, exhaustive=context.partial)
    if (known := context.known_plans.get(layer.weight)) and known.view in views and context.solver == "auto":
        return replace(known, decoder=replace(decoder, codes=known.decoder.codes))
    survey = Survey(
        model=context.model, initial=initial, layer=layer, features=features, decoder=decoder, earlier=earlier
    )
    found = survey.plan(views)
    if not isinstance(found, Refusal):
        return found
    of_sample = Summary(states=Counter(map(State, found.states)), found_but_unproven=found.found_but_unproven)
    summary = of_sample.with_rest_untried(units)
    if not found.states:
        return Declined(reason=why_never_repairable(layer, features), summary=summary)
    return Declined(reason=why_unproven(context, layer, views, features, summary), summary=summary)


def _withdraw(context: RepairContext, decoded: DecodedLayer, reason: str, *, certainly_damaged: bool) -> Declined:
    put_back(context, decoded)
    nothing_proven = Summary(states=Counter({State.UNPROVEN: decoded.plan.view.units}))
    return Declined(reason=reason, summary=nothing_proven, withdrawn=True, certainly_damaged=certainly_damaged)


def _design_holds(context: RepairContext, layer: Layer, summary: Summary) -> bool:
    """Whether the units that are not proven are damaged, and not just unexplained by the design.

    So they are if the clean model fitted, or if the design explains at least as many units as it fails on.
    """
    failed = summary.unproven - summary.states[State.UNTRIED]
    # Untried units are not clean. Unless some unit was repaired, nothing shows that they are damaged.
    against = failed if summary.states[State.REPAIRED] else summary.unproven
    return layer.weight in context.design.checks or summary.explained_units >= max(against, 1)
