"""Why a layer cannot be repaired, in words for a user who has not read about the method."""

from collections.abc import Mapping
from dataclasses import dataclass

from repair_cli.core.decode import State
from repair_cli.core.independence import DesignFault
from repair_cli.core.misfit import Misfit
from repair_cli.core.rowspace import RowSpace

PROTECT = "`model-repair protect` guards such a tensor, if run while it is clean"
_NO_REDUNDANCY = (
    "no redundancy: it has at least as many training samples as inputs, so they cannot check its weights; "
    f"leave it out of the design; {PROTECT}"
)
_UNCHECKABLE = f"some input varies as no others do, so nothing can check its weight; {PROTECT}"
CONVOLUTION = f"a convolution sees too many patches of each sample for the inputs to check its weights; {PROTECT}"
TOO_NARROW = f"next to no redundancy: it has too few inputs for so many samples; {PROTECT}"
TOO_MUCH_MISSING = "too much of it is missing to try"
OUTSIDE = f"its design records that the clean weights did not fit the inputs, as after Adam or Lasso; {PROTECT}"
UNCOVERED = f"differs from its recorded digest, and the training inputs cannot restore it; {PROTECT}"
SPARSE = "mostly zeros or missing: wiped, or a sparse model (Lasso, pruning), which the inputs cannot restore"
BIAS_OUTSIDE = (
    "not determined by the weights (a separately fitted intercept, or centred inputs), so damage to it cannot be undone"
)
_UNTRIED = "not tried (--partial tries them all)"
_GUESS = "repair --guess"

_OF_STATE = {
    State.UNPROVEN: "not proven: the damage is past the limit of what the training inputs can undo",
    State.ERASED: SPARSE,
    State.OTHER_CODEWORD: "plausible, but not those that the design recorded: scaled, negated, swapped or replaced",
    State.PRUNED: "zero just where the weights were smallest: a pruned model, which is left as it is",
    State.UNTRIED: _UNTRIED,
}

SHIFTED = (
    "its file has the wrong length, and weights that moved by whole rows would still fit the inputs; "
    "only a design built with --model, --parity or another copy can restore it"
)

_AS_TRAINED = "use the inputs exactly as training saw them"
_EVERY_SAMPLE = "use every sample that training saw"
_SOUND_START = "give --init a sound copy"
_UNSAVED_START = "give them with --init"
_OWN_START = "give the --init that training began with"
_MAYBE_START = "unless training began from weights that --init did not give"
_MAYBE_OTHER_INPUTS = "check that they are its own, with the columns in their order, and that --init is its base"
_SAME_ACTIVATION = "check --activation"
_OF_FAULT = {
    DesignFault.MISSING_SAMPLE: f"a training sample seems to be missing from the inputs; {_EVERY_SAMPLE}",
    DesignFault.REORDERED_COLUMNS: f"some columns of the inputs seem to be in another order; {_AS_TRAINED}",
    DesignFault.SCALED_COLUMNS: f"some columns of the inputs seem to be on another scale; {_AS_TRAINED}",
    DesignFault.ALTERED_COLUMNS: f"some columns of the inputs seem to hold other values; {_AS_TRAINED}",
    DesignFault.ROUNDED_INPUTS: f"the inputs seem to have been rounded; {_AS_TRAINED}",
    DesignFault.DAMAGED_START: f"the initial weights seem damaged, and not the model; {_SOUND_START}",
}
_OF_MISFIT = {
    Misfit.STANDARDISED_INPUTS: f"it fits the inputs once each column is standardised (StandardScaler); {_AS_TRAINED}",
    Misfit.RANGE_SCALED_INPUTS: f"it fits the inputs once each column is scaled to its range; {_AS_TRAINED}",
    Misfit.SHIFTED_INPUTS: f"it fits the inputs once they are normalised by a constant; {_AS_TRAINED}",
    Misfit.ROUNDED_INPUTS: (
        f"it nearly fits, as if the inputs were rounded, or lacked a sample of little weight; {_AS_TRAINED} "
        "(for a table, try --input-dtype float32)"
    ),
    Misfit.MISSING_SAMPLES: (
        f"it seems trained on other inputs as well, as if a training sample were missing; {_EVERY_SAMPLE}"
    ),
    Misfit.ADAPTIVE_OPTIMISER: (
        f"it seems trained with Adam or another adaptive optimiser, whose weights this method cannot restore; {PROTECT}"
    ),
    Misfit.SPARSE_WEIGHTS: f"{SPARSE}; {PROTECT}",
    Misfit.UNSAVED_START: f"it seems to have started from random weights; {_UNSAVED_START}",
    Misfit.WRONG_START: f"it seems to have started from other initial weights; {_OWN_START}",
    Misfit.NOISE: (
        f"it fits only in part, with noise on most values: damage past the limit, {_MAYBE_START}; "
        "restore it from --parity or a copy"
    ),
    Misfit.UNRELATED: (
        f"it has nothing in common with these inputs; {_MAYBE_OTHER_INPUTS}. "
        "If so, the damage is past the limit, or Adam left no trace of them"
    ),
}
FEW_WITNESSES = (
    "it fits the inputs, but too few sound weights are left on some rare inputs to prove that, "
    "as when samples differ in only a few words; restore it from --parity or a copy"
)
FEW_UNITS = (
    "this holds only if the inputs lack no sample, which a layer with so few outputs cannot show; check their number"
)
LOOSE = "a guess: it fits the inputs only loosely, so just the values far outside its spread were replaced"
BETWEEN_LAYERS = (
    f"it does not fit the outputs of the layer before; {_SAME_ACTIVATION}, and that nothing else, "
    "such as dropout or normalisation, lies between the two"
)


@dataclass(frozen=True)
class WayOut:
    """What to change about the inputs or the start, when a layer does not fit them."""

    change: str  # completes "try again", and "build the design again"
    is_likely: bool = True  # if not, damage past the limit looks the same


_WITH_START = "with --init FILE, the weights that training began with"
_WAYS_OUT = {
    _AS_TRAINED: WayOut("with the inputs exactly as training saw them"),
    _EVERY_SAMPLE: WayOut("with the complete inputs: every sample that training saw"),
    _SOUND_START: WayOut("with a sound copy of the initial weights for --init"),
    _UNSAVED_START: WayOut(_WITH_START),
    _OWN_START: WayOut(_WITH_START),
    _MAYBE_START: WayOut(f"{_WITH_START}, unless those were zero or are given already", is_likely=False),
    _MAYBE_OTHER_INPUTS: WayOut("with the model's own inputs and --init, if these may be others", is_likely=False),
    _SAME_ACTIVATION: WayOut("with the --activation that training used, if that may be another", is_likely=False),
}


def way_out(note: str) -> WayOut | None:
    return next((way for advice, way in _WAYS_OUT.items() if advice in note), None)


def of_fault(fault: DesignFault) -> str:
    return f"{_OF_FAULT[fault]} (if it is right, {_GUESS} makes the changes)"


def as_guess(fault: DesignFault) -> str:
    return f"a guess, since {_OF_FAULT[fault]}"


def with_guess(reason: str) -> str:
    return f"{reason}. Some values lie far outside the spread of the rest, and {_GUESS} replaces those"


def of_left_out(values: int, suspect: int) -> str:
    note = f"{values:,} weights on rare inputs are unchecked, since too few others can check them"
    return f"{note}; {suspect:,} of those look damaged, and were left as they are" if suspect else note


def of_misfit(misfit: Misfit) -> str:
    return _OF_MISFIT[misfit]


def of_space(space: RowSpace) -> str:
    """What stands in the way whatever the weights are, if anything."""
    if not space.rank or not space.redundancy:
        return _NO_REDUNDANCY
    return "" if space.checkable else _UNCHECKABLE


def of_units(states: Mapping[State, int]) -> str:
    counts = ((states.get(state, 0), cause) for state, cause in _OF_STATE.items())
    return "; ".join(f"the weights of {n:,} output{'s' * (n > 1)} are {cause}" for n, cause in counts if n)


def offers_a_guess(note: str) -> bool:
    return _GUESS in note


def offers_another_try(note: str) -> bool:
    return _UNTRIED in note


def depends_on(name: str) -> str:
    return f"its inputs come through {name}, which could not be restored or followed"
