"""One pass over a layer, block by block."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from repair_cli.core.decode import State, Units, decode
from repair_cli.core.floats import Array, cast, differs, largest, rms, widen
from repair_cli.core.independence import Changes, units_to_examine
from repair_cli.evidence.design.bias import spare_doubtful_biases, with_bias
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.survey import Plan
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.report import POSITIONS_LISTED

MOVED = 8  # times the noise of rounding
FAILURES = 8  # units that may defeat every stage before the rest of a layer is left untried


@dataclass(frozen=True)
class Stored:
    """What is read of a layer beside its weights, for all its units or for a block of them."""

    bias: Array | None = None
    initial_bias: Array | None = None
    checks: Array | None = None

    def __getitem__(self, span: range) -> "Stored":
        return Stored(*(None if part is None else part[span.start : span.stop] for part in vars(self).values()))


@dataclass
class Tally:
    states: Counter[State] = field(default_factory=Counter)
    stages: Counter[str] = field(default_factory=Counter)
    explained: int = 0  # proven units that training moved; one that it never moved fits any design
    damaged: int = 0  # weights restored
    suspect: int = 0  # weights that are surely damaged in units that were not proven
    positions: list[tuple[int, ...]] = field(default_factory=list)
    drift: float = 0.0
    tolerance: float = 0.0
    squared_error: float = 0.0  # the estimate for one restored value, summed over units
    squared_bias_error: float = 0.0  # the same for a bias

    @property
    def unproven(self) -> int:
        return self.states.total() - self.states[State.INTACT] - self.states[State.REPAIRED]

    @property
    def error_estimate(self) -> float:
        return math.sqrt(self.squared_error / max(self.states.total() - self.unproven, 1))

    @property
    def bias_error_estimate(self) -> float:
        return math.sqrt(self.squared_bias_error / max(self.states.total() - self.unproven, 1))

    def add(self, other: "Tally") -> None:
        self.states += other.states
        self.stages += other.stages
        self.explained += other.explained
        self.damaged += other.damaged
        self.suspect += other.suspect
        self.positions += other.positions[: POSITIONS_LISTED - len(self.positions)]
        self.drift, self.tolerance = max(self.drift, other.drift), max(self.tolerance, other.tolerance)
        self.squared_error += other.squared_error
        self.squared_bias_error += other.squared_bias_error


@dataclass(frozen=True)
class Swept:
    tally: Tally
    bias: Array | None  # restored, if it lies in the row space
    sums: Array | None  # (samples, units): the repaired weights on the inputs, without the bias
    weights: Array | None = None  # of a block, if any changed
    changed_spans: tuple[range, ...] = ()  # of a layer
    changes: Changes | None = None  # in the first units that were changed, if there are no check numbers
    head_replaced: bool = False  # some unit began with enough wrong values to have been another unit


@dataclass(frozen=True)
class _Task:
    span: range
    weights: Array
    initial: Array | None
    stored: Stored


def sweep(
    job: Job, plan: Plan, initial: Store | None, stored: Stored, inputs: Array | None, sink: WritableStore | None
) -> Swept:
    """Decode every unit and write the repairs to `sink`. With `inputs`, also feed them through the layer."""
    view, tally = plan.view, Tally()
    bias = None if stored.bias is None else stored.bias.copy()
    sums, changed_spans, head_replaced = [], [], False
    examined = _Examined(plan, wanted=stored.checks is None)
    sent: deque[_Task] = deque()

    def tasks() -> Iterator[_Task]:
        starts = view.blocks(initial) if initial and plan.decay is not None else None
        for span, weights in zip(view.spans(), view.blocks(job.model), strict=True):
            sent.append(_Task(span, weights, next(starts) if starts else None, stored[span]))
            yield sent[-1]

    with closing(job.executor.map(_mend_block, (plan, inputs), tasks())) as blocks:
        for span, block in zip(view.spans(), blocks, strict=True):
            tally.add(block.tally)
            sums.append(block.sums)
            task = sent.popleft()
            head_replaced |= block.head_replaced
            if block.weights is not None:
                changed_spans.append(span)
                examined.add(task, block.weights)
                if sink:
                    view.write(sink, span, block.weights)
            if bias is not None and block.bias is not None:
                bias[span.start : span.stop] = block.bias
            job.progress(view.tensor.name, span.stop, view.units)
            hopeless = tally.states[State.UNTRIED] or tally.states[State.UNPROVEN] >= FAILURES
            if hopeless and not plan.decoder.exhaustive:
                tally.states[State.UNTRIED] += view.units - span.stop
                break
    whole = [part for part in sums if part is not None]
    return Swept(
        tally,
        bias,
        np.hstack(whole) if whole and not tally.unproven else None,
        changed_spans=tuple(changed_spans),
        changes=examined.changes(),
        head_replaced=head_replaced,
    )


class _Examined:
    """Gathers the first changed units of a layer, on which the design itself is tested."""

    def __init__(self, plan: Plan, wanted: bool) -> None:
        self._plan, self._code = plan, plan.decoder.codes[0]
        self._room = units_to_examine(self._code.space.rank, plan.view.width) if wanted else 0
        self._parts: list[tuple[Array, Array, Array]] = []

    def add(self, task: _Task, restored: Array) -> None:
        if not self._room:
            return
        stored = np.ascontiguousarray(task.weights)
        units = np.flatnonzero(differs(stored, restored).any(axis=1))[: self._room]
        offset = np.zeros(stored[units].shape) if task.initial is None else widen(task.initial[units])
        self._parts.append((stored[units], restored[units], offset * (self._plan.decay or 0)))
        self._room -= len(units)

    def changes(self) -> Changes | None:
        if not any(len(stored) for stored, _, _ in self._parts):
            return None
        stored, restored, offset = map(np.vstack, zip(*self._parts, strict=True))
        return Changes.of(stored, restored, offset, self._code.tolerance)


def _mend_block(shared: tuple[Plan, Array | None], task: _Task) -> Swept:
    plan, inputs = shared
    width, stored = plan.view.width, task.stored
    units = _units(plan, task)
    outcome, bias_errors = decode(plan.decoder, units), np.zeros(1)
    if plan.approximate and plan.with_bias:
        outcome, bias_errors = spare_doubtful_biases(plan.decoder.codes[-1].space, units.weights, outcome)
    damaged, proven = outcome.damaged[:, :width], outcome.proven
    tally = Tally(Counter(map(State, outcome.state.tolist())), outcome.stages, damaged=int(np.count_nonzero(damaged)))
    tally.squared_bias_error = float(bias_errors @ bias_errors)

    weights = bias = None
    if tally.damaged:
        weights = np.array(task.weights, order="C")
        changed = np.flatnonzero(damaged)
        weights.reshape(-1)[changed] = cast(outcome.weights[:, :width].reshape(-1)[changed], weights.dtype)
        tally.positions = plan.view.positions(changed[:POSITIONS_LISTED] + task.span.start * width)
    if plan.with_bias and stored.bias is not None:
        bias = np.where(outcome.damaged[:, -1], cast(outcome.weights[:, -1], stored.bias.dtype), stored.bias)

    tried = ~proven & (outcome.state != State.UNTRIED)
    tally.suspect = int(np.maximum((~np.isfinite(outcome.weights[tried, :width])).sum(axis=1), 1).sum())
    if proven.any():
        good, drift = outcome.weights if proven.all() else outcome.weights[proven], outcome.drift[proven]
        tolerance = plan.decoder.codes[0].tolerance
        tally.drift = float(drift.max())
        tally.explained = len(good)
        if units.offset is not None:
            tally.explained = int((rms(good - units.offset[proven]) > MOVED * tolerance.noise * rms(good)).sum())
        tally.tolerance = float(np.max(tolerance.promise(drift) * (largest(good) + tolerance.tiny)))
        if plan.approximate:
            tally.squared_error = float(np.sum((drift * rms(good)[:, 0]) ** 2))
    mended = task.weights if weights is None else weights
    sums = inputs @ widen(mended).T if inputs is not None and proven.all() else None
    head_replaced = bool(damaged[:, : plan.decoder.codes[0].space.rank + 1].all(axis=1).any())
    return Swept(tally, bias, sums, weights, head_replaced=head_replaced)


def _units(plan: Plan, task: _Task) -> Units:
    weights, stored = task.weights, task.stored
    offset = None if task.initial is None else widen(task.initial)
    if plan.with_bias:
        weights = with_bias(weights, stored.bias)
        offset = None if offset is None else with_bias(offset, stored.initial_bias)
    if offset is not None and plan.decay is not None:
        offset *= plan.decay
    return Units(weights, offset, stored.checks)
