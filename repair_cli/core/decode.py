"""Take a block of units through the stages, from the cheapest to the dearest, until each is proven.

This module decides what is tried on which unit, and keeps the `Outcome`. What counts as proven is decided by
`core.proof` and `core.verdict`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.checks import matches
from repair_cli.core.fitting import Point
from repair_cli.core.floats import Array, count, rms, widen
from repair_cli.core.proof import Proof, TooFewWitnesses, prove
from repair_cli.core.proof.screening import screen
from repair_cli.core.solvers import SOLVERS, Stage
from repair_cli.core.verdict import Code, State, Units, Verdict, judge

__all__ = ["PATIENCE", "Code", "Decoder", "Outcome", "State", "Units", "decode"]

CACHED = 1 << 17  # values worked on together: a few float64 copies stay in the cache
FEWEST_TOGETHER = 32  # units to solve at once however wide they are, so that they share the matrix products
# A basis of many rows does not fit the cache, and is read again for each product. More units then share that cost.
RANK_PER_UNIT, MOST_TOGETHER = 4, 128
PATIENCE = 2  # units that may defeat every stage before the rest of a block is left untried

# How near the linear program comes to the fit when it succeeds. All are empirical.
PROGRAM_ACCURACY = 1e-3  # of the unit's rms
PROGRAM_NOISE = 32  # rounding steps and drifts: it passes through `rank` noisy values, where the fit averages many
PROGRAM_FLOOR = 1e-5  # of the median value, to which the program is scaled; HiGHS works to 1e-7 of that


@dataclass(frozen=True)
class Decoder:
    codes: Sequence[Code]  # a unit that the first cannot prove goes on to the next
    solver: str = "auto"
    exhaustive: bool = False  # try every unit, however many have failed


@dataclass(frozen=True)
class Outcome:
    """What became of each unit. `decode` writes a unit's rows when it has a verdict on it."""

    state: Array  # (units,) of `State`
    drift: Array  # (units,)
    damaged: Array  # (units, p)
    weights: Array  # (units, p) in float64, with the damaged values of proven units restored
    stages: Counter[str] = field(default_factory=Counter)  # how many units each stage repaired
    short_of_witnesses: set[int] = field(default_factory=set)  # units that some stage found, but for condition 5

    @property
    def proven(self) -> Array:
        return self.state <= State.REPAIRED

    @property
    def found_but_unproven(self) -> int:
        return sum(int(self.state[unit] == State.UNPROVEN) for unit in self.short_of_witnesses)

    def without_proofs(self) -> "Outcome":
        """The same, with nothing proven: the layer as a whole has shown that the tolerance was too wide."""
        return replace(self, state=np.where(self.proven, State.UNPROVEN, self.state))


def decode(decoder: Decoder, units: Units) -> Outcome:
    """Prove each unit intact, repair it, or say why neither could be done."""
    weights = widen(units.weights)
    units = Units(weights, None if units.offset is None else widen(units.offset), units.checks)
    # The outcome shares these weights, so that a block is held once. Only those of proven units change.
    outcome = Outcome(
        state=np.full(len(weights), State.UNTRIED),
        drift=np.zeros(len(weights)),
        damaged=np.zeros(weights.shape, bool),
        weights=weights,
    )
    with np.errstate(all="ignore"):  # damage brings every kind of overflow, and the proof rejects what it spoils
        for code in decoder.codes:
            _Pass(decoder, code, units, outcome).run()
    return outcome


@dataclass(frozen=True)
class _Pass:
    """One pass over the units with one code. `rows` are always indices into the units and the outcome."""

    decoder: Decoder
    code: Code
    units: Units
    outcome: Outcome

    def run(self) -> None:
        state = self.outcome.state
        state[state == State.UNPROVEN] = State.UNTRIED
        space = self.code.space
        at_once = max(CACHED // space.width, min(space.rank // RANK_PER_UNIT, MOST_TOGETHER), 1)
        for start in range(0, len(state), at_once):
            self._accept_clean(slice(start, start + at_once))
        left = np.flatnonzero((state == State.UNTRIED) | (state == State.ERASED))
        for rows in np.array_split(left, max(len(left) // max(at_once, FEWEST_TOGETHER), 1)):
            if len(rows) and not self._gives_up():
                self._solve(rows)

    def _gives_up(self) -> bool:
        return not self.decoder.exhaustive and (self.outcome.state == State.UNPROVEN).sum() >= PATIENCE

    def _accept_clean(self, span: slice) -> None:
        units, tolerance, state = self.units.take(span), self.code.tolerance, self.outcome.state[span]
        clean = screen(self.code.space, units.weights, units.offset, tolerance) & (state > State.REPAIRED)
        if units.checks is not None and clean.any():
            clean &= matches(units.weights, units.checks, tolerance, tolerance.typical)
        state[clean] = State.INTACT
        self.outcome.drift[span][clean] = tolerance.typical

    def _solve(self, rows: Array) -> None:
        """Run the cheap stages on all these units, then the costly ones on a few at a time."""
        space, state, solver = self.code.space, self.outcome.state, SOLVERS[self.decoder.solver]
        offset = self.units.offset
        block = Block.of(space, self.units.weights[rows], None if offset is None else offset[rows])
        enough_values = count(block.usable & space.live) > space.rank
        state[rows] = np.where(enough_values, State.UNTRIED, State.ERASED)
        self._accept_zero_units(rows)

        self._try_stages(solver.cheap, block, rows)
        left = np.flatnonzero(state[rows] == State.UNTRIED)
        for start in range(0, len(left), PATIENCE):
            if self._gives_up():
                break
            group = left[start : start + PATIENCE]
            self._try_stages(solver.costly, block[group], rows[group])
            failed = group[state[rows[group]] == State.UNTRIED]
            state[rows[failed]] = State.UNPROVEN

    def _accept_zero_units(self, rows: Array) -> None:
        """A unit of mostly zeros may have been all zeros. Only a recorded length of zero can vouch for that."""
        if self.units.checks is None:
            return
        outcome = self.outcome
        for row in rows[self.units.checks[rows, 0] == 0]:
            nonzero = outcome.weights[row] != 0
            if (~nonzero).sum() > self.code.space.rank:
                outcome.damaged[row], outcome.weights[row, nonzero] = nonzero, 0
                outcome.state[row] = State.REPAIRED if nonzero.any() else State.INTACT

    def _try_stages(self, stages: Sequence[Stage], block: Block, rows: Array) -> None:
        """Give each stage those units of the block that have no verdict yet."""
        for stage in stages:
            untried = np.flatnonzero(self.outcome.state[rows] == State.UNTRIED)
            if len(untried) and stage.suits(self.code.space):
                self._try_stage(stage, block[untried], rows[untried])

    def _try_stage(self, stage: Stage, block: Block, rows: Array) -> None:
        """Solve, prove, judge and record."""
        space, tolerance = self.code.space, self.code.tolerance
        candidate = Point.at(space, stage.solve(space, block, tolerance.noise))
        for proof in prove(space, block, candidate, tolerance):
            if isinstance(proof, TooFewWitnesses):
                self.outcome.short_of_witnesses.update(rows[proof.units].tolist())
                continue
            verdict = judge(self.code, self.units.take(rows[proof.units]), proof)
            if stage.must_find_fit:
                found = _candidate_was_the_fit(candidate.values[proof.units], block[proof.units], proof, tolerance.eps)
                verdict = replace(verdict, state=np.where(found, verdict.state, State.UNTRIED))
            self._record(rows[proof.units], verdict, stage.name)

    def _record(self, rows: Array, verdict: Verdict, stage: str) -> None:
        outcome, proven = self.outcome, verdict.state <= State.REPAIRED
        outcome.state[rows] = verdict.state
        outcome.weights[rows[proven]] = verdict.weights[proven]
        outcome.damaged[rows[proven]] = verdict.damaged[proven]
        outcome.drift[rows[proven]] = verdict.drift[proven]
        if repaired := int((verdict.state == State.REPAIRED).sum()):
            outcome.stages[stage] += repaired


def _candidate_was_the_fit(candidate: Array, block: Block, proof: Proof, eps: float) -> Array:
    """Whether each (units, p) candidate was already the proven fit, as nearly as a linear program gets. -> (units,)"""
    relative = PROGRAM_ACCURACY + PROGRAM_NOISE * (eps + proof.drift[:, None])
    floor = PROGRAM_FLOOR * np.median(np.abs(block.target), axis=1, keepdims=True)
    return (rms(candidate - proof.fit) <= relative * rms(proof.fit + block.offset) + floor)[:, 0]
