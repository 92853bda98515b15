"""Why a layer cannot be repaired, in words for the user."""

from collections.abc import Mapping

from repair_cli.core.decode import State

PROTECT = "`model-repair protect` guards such a tensor, if run while it is clean"
NO_REDUNDANCY = f"no redundancy: its training inputs span all of its weights (n >= p); {PROTECT}"
UNCHECKABLE = f"some input varies as no others do, so nothing can check its weight (leverage 1); {PROTECT}"
CONVOLUTION = f"a convolution sees many patches of each sample, which leaves it no redundancy; {PROTECT}"
_NOT_TRAINED_SO = (
    "trained with Adam or another adaptive optimiser, with an L1 penalty (Lasso), "
    "on other inputs than the design's, or from initial weights that --init did not give"
)
OUTSIDE = f"the clean weights do not lie in the row space: likely {_NOT_TRAINED_SO}; {PROTECT}"
SPARSE = "mostly zeros or missing: wiped, or a sparse model (Lasso, pruning), which leaves the row space"
BIAS_OUTSIDE = "the weights do not determine this bias (a separately fitted intercept, or centred inputs)"

_OF_STATE = {
    State.UNPROVEN: f"not proven: the damage is past the limit, or the layer was {_NOT_TRAINED_SO}",
    State.ERASED: SPARSE,
    State.OTHER_CODEWORD: "in the row space but at odds with the check numbers: scaled, negated, swapped or replaced",
    State.PRUNED: "zero just where the weights were smallest: a pruned model, which is left as it is",
    State.UNTRIED: "not tried (--partial tries every unit)",
}


def of_units(states: Mapping[State, int]) -> str:
    counts = ((states.get(state, 0), cause) for state, cause in _OF_STATE.items())
    return "; ".join(f"{count:,} unit{'s' * (count > 1)} {cause}" for count, cause in counts if count)


def depends_on(name: str) -> str:
    return f"its inputs come from {name}, which could not be restored"
