"""A user's mistakes in a design that has no digests, on a model that is clean or also damaged."""

import sys
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from repair_cli import options
from repair_cli.core.damage import Damage
from repair_cli.core.floats import cast, differs, named_type, widen
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.file import Design, Layer
from repair_cli.evidence.design.loop import repair_model
from repair_cli.formats.tensors import MemoryStore
from tests.benchmarks.soak.inputs import gaussian, sparse, strokes, text, uncentred

INPUTS = [gaussian, uncentred, sparse, text, strokes]
WIDTHS = [1, 2, 4, 10, 50, 150]  # units in a layer
FEW_UNITS = 2  # damage can hide a mistake in the design of so small a layer; see docs/limits.md


@dataclass(frozen=True)
class Claim:
    """What the user says that training saw."""

    x: np.ndarray
    start: np.ndarray | None
    activation: str | None = None


def rows_missing(claim, rng):
    missing = rng.choice([1, 1, 2, len(claim.x) // 4])
    return replace(claim, x=rng.permutation(claim.x)[missing:])


def inputs_scaled(claim, rng):
    x, spread = claim.x, claim.x.std(axis=0) + 1e-3
    some = np.where(rng.random(x.shape[1]) < 0.1, 10, 1)
    return replace(claim, x=[(x - x.mean(axis=0)) / spread, x / spread, x * some, 255 * x, x + 1][rng.integers(5)])


def inputs_reordered(claim, rng):
    moved = rng.permutation(np.flatnonzero(claim.x.std(axis=0)))[: rng.choice([4, 20, claim.x.shape[1]])]
    x = claim.x.copy()
    x[:, moved] = x[:, np.roll(moved, 1)]
    return replace(claim, x=x)


def inputs_rounded(claim, rng):
    x = claim.x
    return replace(claim, x=[x.round(1), x.round(3), x.round(6), widen(x.astype("f2"))][rng.integers(4)])


def wrong_start(claim, rng):
    others = [None, rng.permutation(claim.start.T).T, claim.start.astype("f2").astype("f4")]
    return replace(claim, start=others[rng.integers(3)])


def wrong_activation(claim, rng):
    return replace(claim, activation={"tanh": "relu", "relu": "tanh"}[claim.activation])


MISTAKES = [rows_missing, inputs_scaled, inputs_reordered, rows_missing, inputs_rounded, wrong_start, wrong_activation]


def trained(x, units, rng):
    weights = rng.normal(size=(units, len(x))) @ (np.linalg.pinv(x, 1e-10).T if rng.random() < 0.5 else x)
    return weights * 10 ** rng.uniform(-2, 0) / np.sqrt(np.mean(weights**2))


def _model(mistake, rng):
    """The clean tensors in float64, and what training really saw."""
    x, units = INPUTS[rng.integers(len(INPUTS))](rng), rng.choice(WIDTHS)
    if mistake is wrong_activation:
        activation, first = rng.choice(options.ACTIVATIONS), trained(x, 6 * len(x), rng)
        sums = x @ (first := first / np.std(x @ first.T)).T
        features = np.tanh(sums) if activation == "tanh" else np.maximum(sums, 0)
        return {"first": first, "last": trained(features, units, rng)}, Claim(x, None, str(activation))
    weights, start = trained(x, units, rng), None
    if mistake is wrong_start or rng.random() < 0.2:
        start = rng.normal(0, weights.std(), weights.shape).astype("f4")
    return {"last": weights if start is None else weights + start}, Claim(x, start)


def wrong_units(report, result, stored, original):
    """Those off by more than the report's tolerance. As many values as it calls unchecked may be, if untouched."""
    with np.errstate(all="ignore"):
        off = ~(np.abs(widen(result) - widen(original)) <= (report.tolerance or 0))
    columns = off.any(axis=0)
    if columns.sum() * len(original) <= report.unchecked_values and not differs(result, stored)[:, columns].any():
        return 0
    return int(off.any(axis=1).sum())


def trial(_, seed):
    rng, mistake = np.random.default_rng([seed, 1]), MISTAKES[seed % len(MISTAKES)]
    tensors, truth = _model(mistake, rng)
    dtype, claim = named_type(rng.choice(options.DTYPES)), mistake(truth, rng)
    original = {name: cast(values, dtype) for name, values in tensors.items()}
    damage = Damage(rng.choice([0, 0, 0.001, 0.1]), rng.choice(options.NOISES[:-1]))
    hit = rng.random(original["last"].shape) < damage.fraction
    stored = original | {"last": damage.apply(original["last"], hit, rng)}

    layers = tuple(Layer(name, layout="out-in", start="zero" if claim.start is None else "file") for name in stored)
    initial = None if claim.start is None else MemoryStore({"last": claim.start})
    result = MemoryStore({name: values.copy() for name, values in stored.items()})
    design = Design(claim.x, layers, claim.activation)
    reports = repair_model(
        RepairContext(model=MemoryStore(stored), design=design, open_initial=lambda: initial, sink=result)
    )

    units = len(original["last"])
    counts = Counter(layers=1, units=units)
    if any(report.status.exit_code for report in reports):
        return mistake.__name__, counts + Counter(refused=units)
    counts["passed"] = units
    counts["wrong"] = wrong_units(reports[-1], result.arrays["last"], stored["last"], original["last"])
    if hit.any() and units <= FEW_UNITS:
        counts["wrong, in the blind spot"] = counts.pop("wrong")
    if not hit.any():
        counts["clean but changed"] = sum(int(differs(result.arrays[n], stored[n]).any(axis=1).sum()) for n in stored)
    if counts["wrong"] or counts["wrong, in the blind spot"] or counts["clean but changed"]:
        print(f"seed {seed}: {mistake.__name__} {claim.x.shape} {dtype} {damage} {dict(counts)}", file=sys.stderr)
    return mistake.__name__, counts
