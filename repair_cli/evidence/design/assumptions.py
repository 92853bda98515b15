"""Test what the proof of each unit takes for granted: that the design is right, and each unit in its place.

Check numbers settle both, so only a layer without them can fail here.
"""

from repair_cli.core.floats import Array
from repair_cli.core.independence import DesignFault, design_fault
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.decoding import DecodedLayer
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import Store

FEW_UNITS = 2


def fault_in_design(decoded: DecodedLayer, inputs: Array) -> DesignFault | None:
    """A mistake in the (samples, width) `inputs` that would explain the changes as well as damage does."""
    if decoded.changes is None:
        return None
    if not decoded.plan.approximate and decoded.changes.are_a_tail_of_noise():
        return DesignFault.ROUNDED_INPUTS
    return design_fault(decoded.changes, inputs, decoded.plan.code.space.rank, decoded.plan.view.units)


def may_hide_a_sample(decoded: DecodedLayer, inputs: Array) -> bool:
    """Under real damage, a missing sparse sample shows for certain only by what it leaves alike in several units."""
    return decoded.changes is not None and decoded.plan.view.units <= FEW_UNITS and bool((inputs == 0).mean() > 0.5)


def is_only_rounding(decoded: DecodedLayer) -> bool:
    """Whether the changes are all so slight that rounded inputs would leave them in a clean model."""
    changes = decoded.changes
    return changes is not None and not decoded.summary.beyond_rounding and not changes.are_clear_flips()


def may_be_shifted(context: RepairContext, decoded: DecodedLayer) -> bool:
    """Whether bytes that were lost or added could have put whole units, or most of each, in another's place.

    Such a unit lies in the row space, and so would be proven.
    """
    view = decoded.plan.view
    if view.tensor.name in context.design.checks or view.units == 1:
        return False
    wrong_by = length_error(context.model, view.tensor.name)
    if not wrong_by:
        return False
    if view.layout == "in-out":  # units are columns: past the shift, each holds another's values
        return decoded.head_replaced
    return wrong_by % (view.inputs * view.tensor.dtype.itemsize) == 0 and not view.tensor.missing


def length_error(model: Store, name: str) -> int:
    """How many bytes too many or too few the file of this tensor has."""
    if not isinstance(model, Checkpoint):
        return 0
    file = model.file_of(name)
    return file.trailing + sum(tensor.missing for tensor in file.tensors.values())
