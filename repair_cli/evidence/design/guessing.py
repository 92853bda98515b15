"""What `--guess` does with a layer that lies only loosely near its row space."""

from collections.abc import Sequence

from repair_cli.core.decode import Code, Decoder, Units
from repair_cli.core.floats import widen
from repair_cli.core.loose import LooseFit, loose_fit
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.survey import Plan
from repair_cli.evidence.design.view import View

MOST_RANK = 0.5  # of the width; a larger row space fits the damage along with the weights
MOST_FAR = 0.6  # of the values; the spread is a lower quartile, and means nothing once that is damaged too


def loose_plan(context: RepairContext, layer: Layer, views: Sequence[View], features: Features) -> Plan | None:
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
