"""A layer without the weights that nothing can check. They are reported as unchecked, and the rest can be proven."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.floats import widen
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.view import View
from repair_cli.formats.tensors import Store

# A weight on a rare input is seldom among the layer's largest, let alone this many times the largest of the rest.
FAR_TOO_LARGE = 4


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """Counts of the weights that were left out."""

    values: int
    too_large: int
    not_finite: int


def reduced(layer: Layer, views: Sequence[View], features: Features) -> tuple[list[View], Features] | None:
    """The views and inputs without their weak columns, or None if there are none to leave out."""
    columns = layer.left_out or features.weak_columns(equilibrate=layer.start == "zero")
    if not columns:
        return None
    return [replace(view, left_out=tuple(columns)) for view in views], features.without(columns)


def look_at_left_out(view: View, model: Store, largest_kept: float) -> LeftOut:
    too_large = not_finite = 0
    for block in view.whole.blocks(model):
        values = widen(block[:, view.left_out])
        not_finite += int((~np.isfinite(values)).sum())
        too_large += int((np.isfinite(values) & (np.abs(values) > FAR_TOO_LARGE * largest_kept)).sum())
    return LeftOut(values=view.units * len(view.left_out), too_large=too_large, not_finite=not_finite)
