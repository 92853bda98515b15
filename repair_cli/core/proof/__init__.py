"""From a solver's candidate to a proven repair. The proof, not the solver, is what makes a result right.

Any `rank` values can be fitted exactly. A fit that many more stored values agree with, to within rounding, is the
original unit. `prove` makes that precise in three steps, as "The proof" in docs/method.md does:

- `consensus` refits a unit until the values it is fitted to all agree with it, in the sense of `agreement`.
- `conditions` decides whether that is proof, with the mathematics in `chance` and `witnesses`.
- `restoration` says which values are damaged, and what they should be.

There are two routes through them. The exact one forms each unit's Gram matrix. Where many values agree, `ample` does
without, and a unit costs a few dozen projections. `screening` is the short way for a unit in which every value
agrees.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.fitting import Point
from repair_cli.core.floats import Array
from repair_cli.core.proof import ample, conditions
from repair_cli.core.proof.agreement import SharesOfPromise, promised_error, refit_by_iteration, refit_exactly
from repair_cli.core.proof.chance import count_agreement
from repair_cli.core.proof.consensus import Consensus, find_consensus
from repair_cli.core.proof.restoration import locate_damage, polish
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance

CHEAP_GRAM = 5e7  # multiplications: a few milliseconds, which every unit that fails the first route is worth
GRAM_ENTRIES = 1 << 22  # in the Gram matrices that are held at once: 16 MB, of which there are a few copies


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


@dataclass(frozen=True)
class TooFewWitnesses:
    """The units of a block that meet every condition but the fifth. This only explains a refusal."""

    units: Array  # (units,): indices into the block


def prove(space: RowSpace, block: Block, candidate: Point, tolerance: Tolerance) -> Iterator[Proof | TooFewWitnesses]:
    """Prove what can be proven from the candidates. Each unit is in at most one of the proofs."""
    for_exact_route = np.ones(len(block), bool)
    if ample.suits(space):
        # Where it is dear, the exact route gets only the units in which it could find something more.
        for_exact_route[:] = space.products.gram_cost <= CHEAP_GRAM
        for consensus in find_consensus(space, block, candidate, tolerance, refit_by_iteration):
            proof, lacks_witnesses = _test(space, consensus, tolerance)
            for_exact_route[consensus.units[~consensus.refit.fit.converged]] = True
            for_exact_route[lacks_witnesses] = True
            if proof:
                for_exact_route[proof.units] = False
                yield proof

    left, at_once = np.flatnonzero(for_exact_route), max(GRAM_ENTRIES // max(space.rank**2, 1), 1)
    for start in range(0, len(left), at_once):
        units = left[start : start + at_once]
        for consensus in find_consensus(space, block[units], candidate.take(units), tolerance, refit_exactly):
            proof, lacks_witnesses = _test(space, consensus, tolerance)
            if proof:
                yield replace(proof, units=units[proof.units])
            if len(lacks_witnesses):
                yield TooFewWitnesses(units[lacks_witnesses])


def _test(space: RowSpace, consensus: Consensus, tolerance: Tolerance) -> tuple[Proof | None, Array]:
    """The proof of the settled units that meet conditions 1 to 5, if any do, and the units that fail only the last."""
    if not consensus.settled.any():
        return None, consensus.units[:0]
    refit, agreement = consensus.refit, consensus.agreement
    counts = count_agreement(space, refit, agreement)
    promised = promised_error(space, refit, agreement, tolerance)
    shares = SharesOfPromise.of(space, agreement, tolerance, promised)

    passing = np.flatnonzero(
        consensus.settled
        & conditions.fit_is_determined(refit)
        & conditions.magnitude_is_plausible(space, refit, agreement)
        & conditions.agreement_is_no_accident(space, agreement, counts)
        & conditions.hidden_error_is_bounded(shares, counts)
    )
    witnessed = conditions.every_direction_has_witnesses(space, refit, counts, shares, among=passing)
    proven, lacks_witnesses = passing[witnessed], consensus.units[passing[~witnessed]]
    if not len(proven):
        return None, lacks_witnesses

    rows = slice(None) if len(proven) == len(consensus.units) else proven  # a slice copies nothing
    proof = Proof(
        units=consensus.units[proven],
        fit=polish(space, refit, agreement, tolerance, rows=rows),
        damaged=locate_damage(space, refit.block, agreement, tolerance, promised=promised, rows=rows),
        drift=agreement.drift[proven, 0],
        clear_of_noise=conditions.damage_is_clear_of_noise(space, agreement, rows=rows),
    )
    return proof, lacks_witnesses
