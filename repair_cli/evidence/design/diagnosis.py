"""Work out why a layer was not proven. This chooses the words of a refusal, and never changes a value."""

from collections.abc import Sequence

from repair_cli.core.decode import State
from repair_cli.core.floats import widen
from repair_cli.core.misfit import Misfit, likeliest_misfit
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.summary import Summary
from repair_cli.evidence.design.view import View


def why_never_repairable(layer: Layer, features: Features) -> str:
    """For a layer that could not be repaired however slight the damage."""
    space = features.space(equilibrate=layer.start == "zero")
    return explanations.of_space(space) or explanations.OUTSIDE


def why_unproven(
    context: RepairContext, layer: Layer, views: Sequence[View], features: Features, summary: Summary
) -> str:
    """Check numbers come from a clean model that fitted, so with them the design is above suspicion."""
    if 2 * summary.found_but_unproven > summary.states[State.UNPROVEN]:
        return explanations.FEW_WITNESSES
    if summary.mostly_zero > summary.states[State.UNPROVEN] or layer.weight in context.design.checks:
        return explanations.of_units(summary.states)
    return why_design_does_not_fit(context, layer, views, features)


def why_design_does_not_fit(context: RepairContext, layer: Layer, views: Sequence[View], features: Features) -> str:
    initial, space, found = context.initial_of(layer), features.space(equilibrate=False), []
    for view in views:  # of a square layer, the wrong way round is unrelated to the inputs
        start = widen(view.read_sample(initial)) if initial else None
        found.append(likeliest_misfit(features.final, space, widen(view.read_sample(context.model)), start))
    misfit = min(found, key=lambda misfit: misfit == Misfit.UNRELATED)
    # If the layer before fits, the optimiser and the inputs are not to blame.
    between = features.hidden and features.by_descent and misfit != Misfit.UNSAVED_START
    return explanations.BETWEEN_LAYERS if between else explanations.of_misfit(misfit)
