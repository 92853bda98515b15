"""Why a layer cannot be repaired, in words for the user."""

from collections.abc import Mapping

from repair_cli.core.decode import State
from repair_cli.core.rowspace import RowSpace

PROTECT = "`model-repair protect` guards such a tensor, if run while it is clean"
_NO_REDUNDANCY = f"no redundancy: its training inputs span all of its weights (n >= p); {PROTECT}"
_UNCHECKABLE = f"some input varies as no others do, so nothing can check its weight (leverage 1); {PROTECT}"
CONVOLUTION = f"a convolution sees many patches of each sample, which leaves it no redundancy; {PROTECT}"
_NOT_TRAINED_SO = (
    "trained with Adam or another adaptive optimiser, with an L1 penalty (Lasso), "
    "on other inputs than the design's, or from initial weights that --init did not give"
)
OUTSIDE = f"the clean weights do not lie in the row space: likely {_NOT_TRAINED_SO}; {PROTECT}"
UNCOVERED = f"differs from its recorded digest, and no row space covers it; {PROTECT}"
SPARSE = "mostly zeros or missing: wiped, or a sparse model (Lasso, pruning), which leaves the row space"
BIAS_OUTSIDE = (
    "not determined by the weights (a separately fitted intercept, or centred inputs), so damage to it cannot be undone"
)

_OF_STATE = {
    State.UNPROVEN: f"not proven: the damage is past the limit, or the layer was {_NOT_TRAINED_SO}",
    State.ERASED: SPARSE,
    State.OTHER_CODEWORD: "in the row space but at odds with the check numbers: scaled, negated, swapped or replaced",
    State.PRUNED: "zero just where the weights were smallest: a pruned model, which is left as it is",
    State.UNTRIED: "not tried (--partial tries every unit)",
}


def of_space(space: RowSpace) -> str:
    """What stands in the way whatever the weights are, if anything."""
    if not space.rank or not space.redundancy:
        return _NO_REDUNDANCY
    return "" if space.checkable else _UNCHECKABLE


def of_units(states: Mapping[State, int]) -> str:
    counts = ((states.get(state, 0), cause) for state, cause in _OF_STATE.items())
    return "; ".join(f"{count:,} unit{'s' * (count > 1)} {cause}" for count, cause in counts if count)


def depends_on(name: str) -> str:
    return f"its inputs come through {name}, which could not be restored or followed"
