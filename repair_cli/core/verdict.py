"""From a proven fit to a unit's verdict: the conditions that look at the weights as stored."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from repair_cli.core.checks import matches
from repair_cli.core.floats import Array
from repair_cli.core.proof import Proof
from repair_cli.core.proof.conditions import zeros_are_not_pruning
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance


class State(IntEnum):
    INTACT = 0
    REPAIRED = 1
    UNTRIED = 2  # some stage has yet to see it
    UNPROVEN = 3  # every stage has failed
    ERASED = 4  # too few values are left to try
    OTHER_CODEWORD = 5  # in the row space, but not the unit that the check numbers describe
    PRUNED = 6  # its zeros are just the smallest weights, so they are no accident


@dataclass(frozen=True)
class Code:
    """What the clean units of a layer look like."""

    space: RowSpace
    tolerance: Tolerance


@dataclass(frozen=True)
class Units:
    weights: Array  # (units, p), as stored
    offset: Array | None = None  # (units, p): what the weights started from
    checks: Array | None = None  # (units, 2): see `core.checks`

    def take(self, rows: Array | slice) -> "Units":
        offset = None if self.offset is None else self.offset[rows]
        return Units(self.weights[rows], offset, None if self.checks is None else self.checks[rows])


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """All but `state` have a meaning only for the units that are intact or repaired."""

    state: Array  # (units,)
    weights: Array  # (units, p) in float64, with the damaged values restored
    damaged: Array  # (units, p)
    drift: Array  # (units,)


def judge(code: Code, units: Units, proof: Proof) -> Verdict:
    """Apply conditions 6 to 8 to the units of a proof, given in float64. One left untried goes to the next stage."""
    fitted = proof.fit * code.space.scale
    if units.offset is not None:
        fitted += units.offset
    restored = np.where(proof.damaged, fitted, units.weights)
    state = np.where(proof.damaged.any(axis=1), State.REPAIRED, State.INTACT)
    if units.checks is not None:
        state = np.where(matches(restored, units.checks, code.tolerance, proof.drift), state, State.OTHER_CODEWORD)
    else:
        state = np.where(zeros_are_not_pruning(units.weights, restored, proof.damaged), state, State.PRUNED)
        state = np.where(proof.clear_of_noise, state, State.UNTRIED)
    return Verdict(state=state, weights=restored, damaged=proof.damaged, drift=proof.drift)
