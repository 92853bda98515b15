"""Decode one block of a layer's units. This is what a worker runs: arrays in, arrays out."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.decode import Outcome, State, Units, decode
from repair_cli.core.floats import Array, cast, largest, rms, widen
from repair_cli.core.loose import loose_fit, replace_outliers
from repair_cli.evidence.design.bias import spare_doubtful_biases, with_bias
from repair_cli.evidence.design.summary import Summary
from repair_cli.evidence.design.survey import Plan, clearly_moved
from repair_cli.report import POSITIONS_LISTED


@dataclass(frozen=True, kw_only=True)
class StoredBlock:
    """All that is read of some consecutive units."""

    span: range
    weights: Array  # (units, width), in the model's type
    initial: Array | None  # (units, width)
    bias: Array | None  # (units,)
    initial_bias: Array | None  # (units,)
    checks: Array | None  # (units, 2)


@dataclass(frozen=True, kw_only=True)
class DecodedBlock:
    summary: Summary
    weights: Array | None  # (units, width) in the model's type; None if no value changed
    bias: Array | None  # (units,), if it lies in the row space
    sums: Array | None  # (samples, units), without the bias; None unless every unit is proven
    head_replaced: bool  # some unit began with enough wrong values to have been another unit


def decode_block(shared: tuple[Plan, Array | None], block: StoredBlock) -> DecodedBlock:
    """`shared` is the plan and, if the next layer needs this one's outputs, its (samples, width) inputs."""
    plan, inputs = shared
    units = _as_codewords(plan, block)
    outcome, bias_errors = (
        decode(plan.decoder, units) if plan.loose_spread is None else _guess(plan, units),
        np.zeros(1),
    )
    if plan.approximate and plan.with_bias:
        outcome, bias_errors = spare_doubtful_biases(plan.decoder.codes[-1].space, units.weights, outcome)

    damaged = outcome.damaged[:, : plan.view.width]
    changed = np.flatnonzero(damaged)
    weights = _restored_weights(block.weights, outcome, changed) if len(changed) else block.weights
    summary = Summary(
        states=Counter(map(State, outcome.state.tolist())),
        stages=outcome.stages,
        found_but_unproven=outcome.found_but_unproven,
        restored_values=len(changed),
        beyond_rounding=plan.approximate or _is_beyond_rounding(plan, units, outcome),
        suspect_values=_suspect_values(outcome, plan.view.width),
        positions=tuple(plan.view.positions(changed[:POSITIONS_LISTED] + block.span.start * plan.view.width)),
        spread=plan.view.spread(block.span, changed),
        squared_bias_error=float(bias_errors @ bias_errors),
    )
    return DecodedBlock(
        summary=_with_accuracy(summary, plan, units, outcome) if outcome.proven.any() else summary,
        weights=weights if len(changed) else None,
        bias=_restored_bias(block.bias, outcome) if plan.with_bias and block.bias is not None else None,
        sums=inputs @ widen(weights).T if inputs is not None and outcome.proven.all() else None,
        # More values than the rank are what it takes to tell one codeword from another.
        head_replaced=bool(damaged[:, : plan.code.space.rank + 1].all(axis=1).any()),
    )


def _guess(plan: Plan, units: Units) -> Outcome:
    assert plan.loose_spread is not None
    found = loose_fit(plan.code.space, units, plan.decoder.solver)
    return replace_outliers(found, plan.loose_spread, plan.view.width)


def _as_codewords(plan: Plan, block: StoredBlock) -> Units:
    """Each unit with its bias as one more weight, and its decayed initial weights as the offset."""
    weights = block.weights
    offset = None if block.initial is None else widen(block.initial)
    if plan.with_bias:
        weights = with_bias(weights, block.bias)
        offset = None if offset is None else with_bias(offset, block.initial_bias)
    if offset is not None and plan.decay is not None:
        offset *= plan.decay
    return Units(weights, offset, block.checks)


def _restored_weights(stored: Array, outcome: Outcome, changed: Array) -> Array:
    """A copy of the (units, width) `stored` values, in which only those at the flat indices `changed` differ."""
    weights = np.array(stored, order="C")
    decoded = outcome.weights[:, : stored.shape[1]]
    weights.reshape(-1)[changed] = cast(decoded.reshape(-1)[changed], weights.dtype)
    return weights


def _restored_bias(stored: Array, outcome: Outcome) -> Array:
    return np.where(outcome.damaged[:, -1], cast(outcome.weights[:, -1], stored.dtype), stored)


def _is_beyond_rounding(plan: Plan, units: Units, outcome: Outcome) -> bool:
    """A changed bias always counts. Units are taken in turn, since under real damage the first one settles it."""
    for unit in np.flatnonzero(outcome.state == State.REPAIRED):
        restored, damaged = outcome.weights[unit], outcome.damaged[unit]
        promised = plan.code.tolerance.promise(outcome.drift[unit]) * np.abs(restored).max()
        with np.errstate(invalid="ignore"):
            within = np.abs(widen(units.weights[unit, damaged]) - restored[damaged]) <= promised
        if not within.all() or (plan.with_bias and damaged[-1]):
            return True
    return False


def _suspect_values(outcome: Outcome, width: int) -> int:
    """A unit that failed has at least one damaged value, and at least as many as are NaN or Inf."""
    failed = ~outcome.proven & (outcome.state != State.UNTRIED)
    not_finite = (~np.isfinite(outcome.weights[failed, :width])).sum(axis=1)
    return int(np.maximum(not_finite, 1).sum())


def _with_accuracy(summary: Summary, plan: Plan, units: Units, outcome: Outcome) -> Summary:
    """Add what the proven units say: how near the original they are, and how many speak for the design."""
    proven, tolerance = outcome.proven, plan.code.tolerance
    weights = outcome.weights if proven.all() else outcome.weights[proven]
    drift = outcome.drift[proven]
    return replace(
        summary,
        explained_units=int(clearly_moved(units, outcome, tolerance).sum()),
        drift=float(drift.max()),
        largest=float(largest(weights).max()),
        tolerance=float(np.max(tolerance.promise(drift) * (largest(weights) + tolerance.tiny))),
        squared_error=float(np.sum((drift * rms(weights)[:, 0]) ** 2)) if plan.approximate else 0.0,
    )
