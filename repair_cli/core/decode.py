"""Take a block of units through the stages, from the cheapest to the dearest, until each is proven."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from repair_cli.core.block import Block
from repair_cli.core.checks import matches
from repair_cli.core.floats import Array, count, rms, widen
from repair_cli.core.proof import Proof, prove, screen
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.solvers import SOLVERS, Stage
from repair_cli.core.tolerance import Tolerance

CACHED = 1 << 17  # values worked on together: a few float64 copies stay in the cache
PATIENCE = 2  # units that may defeat every stage before the rest of a block is left untried


class State(IntEnum):
    INTACT = 0
    REPAIRED = 1
    UNTRIED = 2
    UNPROVEN = 3
    ERASED = 4  # too few values are left to try
    OTHER_CODEWORD = 5  # in the row space, but not the unit that the check numbers describe
    PRUNED = 6  # its zeros are just the smallest weights, so they are no accident


@dataclass(frozen=True)
class Code:
    """What the clean units of a layer look like."""

    space: RowSpace
    tolerance: Tolerance


@dataclass(frozen=True)
class Decoder:
    codes: Sequence[Code]  # a unit that the first cannot prove goes on to the next
    solver: str = "auto"
    exhaustive: bool = False  # try every unit, however many have failed


@dataclass(frozen=True)
class Units:
    weights: Array  # (units, p), as stored
    offset: Array | None = None
    checks: Array | None = None  # (units, 2)


@dataclass
class Outcome:
    """Each array has one entry or row for each unit."""

    state: Array
    drift: Array
    damaged: Array  # (units, p)
    weights: Array  # (units, p) in float64, with the damaged values of proven units restored
    stages: Counter[str] = field(default_factory=Counter)

    @property
    def proven(self) -> Array:
        return self.state <= State.REPAIRED

    def disowned(self) -> "Outcome":
        """The same, with nothing proven: the layer as a whole has shown that the tolerance was too wide."""
        return replace(self, state=np.where(self.proven, State.UNPROVEN, self.state))


def decode(decoder: Decoder, units: Units) -> Outcome:
    weights = widen(units.weights)
    outcome = Outcome(
        np.full(len(weights), State.UNTRIED), np.zeros(len(weights)), np.zeros(weights.shape, bool), weights
    )
    with np.errstate(all="ignore"):  # damage brings every kind of overflow, and the proof rejects what it spoils
        for code in decoder.codes:
            _Attempt(code, units, outcome).run(decoder)
    return outcome


class _Attempt:
    def __init__(self, code: Code, units: Units, outcome: Outcome) -> None:
        self.space, self.tolerance, self.outcome = code.space, code.tolerance, outcome
        self.offset = None if units.offset is None else widen(units.offset)
        self.checks = units.checks

    def run(self, decoder: Decoder) -> None:
        state = self.outcome.state
        state[state == State.UNPROVEN] = State.UNTRIED
        step = max(CACHED // self.space.width, 1)
        for start in range(0, len(state), step):
            self._screen(slice(start, start + step))
        rows = np.flatnonzero((state == State.UNTRIED) | (state == State.ERASED))
        for part in np.array_split(rows, max(len(rows) // max(step, 32), 1)):
            if len(part) and not self._gives_up(decoder):
                self._solve(decoder, part)

    def _gives_up(self, decoder: Decoder) -> bool:
        return not decoder.exhaustive and (self.outcome.state == State.UNPROVEN).sum() >= PATIENCE

    def _solve(self, decoder: Decoder, rows: Array) -> None:
        state, solver = self.outcome.state, SOLVERS[decoder.solver]
        block = Block.of(self.space, self.outcome.weights[rows], None if self.offset is None else self.offset[rows])
        enough = count(block.usable & self.space.live) > self.space.rank
        state[rows] = np.where(enough, State.UNTRIED, State.ERASED)
        self._accept_zeros(rows)

        self._try(solver.cheap, block, rows, np.arange(len(rows)))
        left = np.flatnonzero(state[rows] == State.UNTRIED)
        for start in range(0, len(left), PATIENCE):
            if self._gives_up(decoder):
                break
            group = left[start : start + PATIENCE]
            self._try(solver.costly, block, rows, group)
            state[rows[group][state[rows[group]] == State.UNTRIED]] = State.UNPROVEN

    def _screen(self, span: slice) -> None:
        weights, state, typical = self.outcome.weights[span], self.outcome.state[span], self.tolerance.typical
        clean = screen(self.space, weights, None if self.offset is None else self.offset[span], self.tolerance)
        clean &= state > State.REPAIRED
        if self.checks is not None and clean.any():
            clean &= matches(weights, self.checks[span], self.tolerance, typical)
        state[clean], self.outcome.drift[span][clean] = State.INTACT, typical

    def _accept_zeros(self, rows: Array) -> None:
        """A unit of mostly zeros may have been all zeros. Only its check numbers can vouch for that."""
        if self.checks is None:
            return
        outcome = self.outcome
        for row in rows[self.checks[rows, 0] == 0]:
            nonzero = outcome.weights[row] != 0
            if (~nonzero).sum() > self.space.rank:
                outcome.damaged[row], outcome.weights[row, nonzero] = nonzero, 0
                outcome.state[row] = State.REPAIRED if nonzero.any() else State.INTACT

    def _try(self, stages: Sequence[Stage], block: Block, rows: Array, among: Array) -> None:
        for stage in stages:
            among = among[self.outcome.state[rows[among]] == State.UNTRIED]
            if not len(among):
                return
            part = block[among]
            candidate = stage.solve(self.space, part, self.tolerance.noise)
            for proof in prove(self.space, part, candidate, self.tolerance):
                accepted = np.ones(len(proof.units), bool)
                if stage.literal:
                    accepted &= self._found_by(candidate[proof.units], part[proof.units], proof)
                if self.checks is None:
                    accepted &= ~proof.blurred
                self._record(rows[among[proof.units]], proof, accepted, stage.name)

    def _found_by(self, candidate: Array, block: Block, proof: Proof) -> Array:
        """Whether the candidate was already the proven fit, to within the accuracy of a linear program."""
        slack = 1e-3 + 32 * (self.tolerance.eps + proof.drift[:, None])
        accuracy = slack * rms(proof.fit + block.offset) + 1e-5 * np.median(np.abs(block.target), 1, keepdims=True)
        return (rms(candidate - proof.fit) <= accuracy)[:, 0]

    def _record(self, rows: Array, proof: Proof, accepted: Array, stage: str) -> None:
        if not accepted.any():
            return
        outcome = self.outcome
        restored = proof.fit * self.space.scale
        if self.offset is not None:
            restored += self.offset[rows]
        restored = np.where(proof.damaged, restored, outcome.weights[rows])
        if self.checks is not None:
            same = matches(restored, self.checks[rows], self.tolerance, proof.drift)
            outcome.state[rows[accepted & ~same]] = State.OTHER_CODEWORD
            accepted = accepted & same
        else:
            pruned = _pruned(outcome.weights[rows], restored, proof.damaged)
            outcome.state[rows[accepted & pruned]] = State.PRUNED
            accepted = accepted & ~pruned
        rows, damaged = rows[accepted], proof.damaged[accepted]
        changed = damaged.any(axis=1)
        outcome.state[rows] = np.where(changed, State.REPAIRED, State.INTACT)
        outcome.weights[rows], outcome.damaged[rows] = restored[accepted], damaged
        outcome.drift[rows] = proof.drift[accepted]
        outcome.stages += Counter({stage: int(changed.sum())})


def _pruned(stored: Array, restored: Array, damaged: Array) -> Array:
    zeroed = damaged & (stored == 0)
    pruned = count(zeroed) >= 8
    for unit in np.flatnonzero(pruned):
        kept = np.abs(stored[unit, ~damaged[unit] & (stored[unit] != 0)])
        pruned[unit] = np.abs(restored[unit, zeroed[unit]]).max() < np.quantile(kept, 0.1)
    return pruned
