"""From a solver's candidate to a proven repair. The proof, not the solver, is what makes a result right.

Any `rank` values can be fitted exactly. A fit that many more stored values agree with, to within rounding, is the
original unit. `prove` makes that precise in three steps, as "The proof" in docs/method.md does:

- `consensus` refits a unit until the values it is fitted to all agree with it, in the sense of `agreement`.
- `conditions` decides whether that is proof, with the mathematics in `chance` and `witnesses`.
- `restoration` says which values are damaged, and what they should be.

`screening` is the short way for a unit in which every value agrees.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.floats import Array
from repair_cli.core.proof import conditions
from repair_cli.core.proof.agreement import promised_error
from repair_cli.core.proof.chance import count_agreement
from repair_cli.core.proof.consensus import Consensus, find_consensus
from repair_cli.core.proof.restoration import locate_damage, polish
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance


@dataclass(frozen=True, kw_only=True)
class Proof:
    """The units of a block that meet conditions 1 to 5, and what they should hold.

    The other conditions depend on whether there are check numbers, so `core.verdict` applies them.
    """

    units: Array  # (units,): indices into the block
    fit: Array  # (units, p), scaled and without the offset
    damaged: Array  # (units, p)
    drift: Array  # (units,)
    clear_of_noise: Array  # (units,): meets condition 7


def prove(space: RowSpace, block: Block, candidate: Array, tolerance: Tolerance) -> Iterator[Proof]:
    """Prove what can be proven from (units, p) candidates. Each unit is in at most one of the proofs."""
    for consensus in find_consensus(space, block, candidate, tolerance):
        yield _judge(space, consensus, tolerance)


def _judge(space: RowSpace, consensus: Consensus, tolerance: Tolerance) -> Proof:
    refit, agreement = consensus.refit, consensus.agreement
    counts = count_agreement(space, refit, agreement)
    promised = promised_error(space, refit, agreement, tolerance)
    share_of_promise = agreement.allowed / promised

    passing = np.flatnonzero(
        consensus.settled
        & conditions.fit_is_determined(refit)
        & conditions.magnitude_is_plausible(space, refit, agreement)
        & conditions.agreement_is_no_accident(space, agreement, counts)
        & conditions.hidden_error_is_bounded(share_of_promise, counts)
    )
    proven = passing[conditions.every_direction_has_witnesses(space, refit, counts, share_of_promise, among=passing)]

    rows = slice(None) if len(proven) == len(consensus.units) else proven  # a slice copies nothing
    return Proof(
        units=consensus.units[proven],
        fit=polish(space, refit, agreement, tolerance, rows=rows),
        damaged=locate_damage(space, refit.block, agreement, tolerance, promised=promised, rows=rows),
        drift=agreement.drift[proven, 0],
        clear_of_noise=conditions.damage_is_clear_of_noise(space, agreement, rows=rows),
    )
