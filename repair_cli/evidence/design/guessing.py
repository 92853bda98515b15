"""What `--guess` does with a layer that lies only loosely near its row space."""

from collections.abc import Sequence
from dataclasses import replace

from repair_cli.core.decode import Code, Decoder, Units
from repair_cli.core.floats import widen
from repair_cli.core.loose import LooseFit, loose_fit
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.assumptions import length_error
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.decoding import decode_layer, put_back, stage_bias
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.results import Accepted, Declined
from repair_cli.evidence.design.survey import Plan
from repair_cli.evidence.design.view import View

MOST_RANK = 0.5  # of the width; a larger row space fits the damage along with the weights
MOST_FAR = 0.6  # of the values; the spread is a lower quartile, and means nothing once that is damaged too


def is_unexplained(context: RepairContext, layer: Layer, decision: Accepted | Declined) -> bool:
    """Whether the layer may simply not lie in its row space. With check numbers it does, and is past repair."""
    if length_error(context.model, layer.weight):  # a shift is the likelier cause, and no guess here undoes that
        return False
    if isinstance(decision, Accepted):
        return bool(decision.misfit)
    tried = decision.summary is not None and not decision.withdrawn and not decision.summary.mostly_zero
    return layer.fit == "none" or (tried and layer.weight not in context.design.checks)


def guessed(
    context: RepairContext,
    layer: Layer,
    refusal: Accepted | Declined,
    *,
    views: Sequence[View],
    features: Features,
    feeds_next: bool,
) -> Accepted | Declined:
    """Under --guess, replace the values far outside the layer's spread. Otherwise say if there are any."""
    if not context.guess:
        if context.trusted or not shows_outliers(context, layer, views, features):
            return refusal
        if isinstance(refusal, Accepted):
            return replace(refusal, misfit=explanations.with_guess(refusal.misfit))
        return replace(refusal, reason=explanations.with_guess(refusal.reason))
    if (plan := _loose_plan(context, layer, views, features)) is None:
        return refusal
    if isinstance(refusal, Accepted):
        put_back(context, refusal.decoded)
    decoded = decode_layer(context, layer, plan, features.final if feeds_next else None)
    stage_bias(context, layer, decoded)
    return Accepted(decoded=decoded)


def _loose_plan(context: RepairContext, layer: Layer, views: Sequence[View], features: Features) -> Plan | None:
    """None if there is too little redundancy, or too much damage, for a guess."""
    if (space := _roomy_space(features)) is None:
        return None
    fits = [(view, _fit_of_sample(context, layer, view, space)) for view in views]
    view, sample = min(fits, key=lambda each: float(each[1].spread.mean()))  # of a square layer, the better way round
    if sample.far(sample.typical_spread).mean() > MOST_FAR or not sample.typical_spread:
        return None
    if layer.bias:
        biased = features.space(equilibrate=False, biased=True)
        space = biased if biased.checkable else space
    return Plan(
        view=view,
        decoder=Decoder(codes=[Code(space, Tolerance(view.tensor.dtype))], solver=context.solver),
        decay=1.0 if context.initial_of(layer) else None,
        with_bias=space.width > view.width,
        approximate=True,
        loose_spread=sample.typical_spread,
    )


def shows_outliers(context: RepairContext, layer: Layer, views: Sequence[View], features: Features) -> bool:
    """Whether a sample of the layer holds values that no clean one would, however it was trained."""
    if (space := _roomy_space(features)) is None:
        return False
    samples = (_fit_of_sample(context, layer, view, space) for view in views)
    return all(sample.typical_spread and sample.far(sample.typical_spread).any() for sample in samples)


def _roomy_space(features: Features) -> RowSpace | None:
    """The row space, if it leaves enough redundancy for a robust fit to tell damage from weights."""
    space = features.space(equilibrate=False)
    return space if 0 < space.rank <= MOST_RANK * space.live.sum() else None


def _fit_of_sample(context: RepairContext, layer: Layer, view: View, space: RowSpace) -> LooseFit:
    initial = context.initial_of(layer)
    units = Units(view.read_sample(context.model), widen(view.read_sample(initial)) if initial else None)
    return loose_fit(space, units, "auto")
