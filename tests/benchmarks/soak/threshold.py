"""The right design, with damage around and past the threshold."""

import sys
from collections import Counter
from dataclasses import replace
from unittest import mock

import numpy as np

from repair_cli import options
from repair_cli.core.checks import check_numbers
from repair_cli.core.damage import Damage
from repair_cli.core.decode import Decoder, Units, decode
from repair_cli.core.floats import cast, differs, epsilon, named_type, widen
from repair_cli.core.solvers import SOLVERS, Solver
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.survey import Plan, Survey
from repair_cli.evidence.design.view import chain
from repair_cli.formats.tensors import MemoryStore
from tests.benchmarks.soak.inputs import gaussian, ill_conditioned, repetitive, small, sparse, uncentred

UNITS = 10  # in a layer
COLUMNS = ["units", "uncheckable", "proven", "wrong", "refused though found", "sound values changed"]
DESIGNS = [small, gaussian, uncentred, sparse, ill_conditioned, repetitive]


def trial(_, seed, designs=DESIGNS, shares_of_limit=(0.45, 1.1)):
    """One damaged layer, through the survey and every stage. Returns the kind of design, and counts."""
    rng = np.random.default_rng(seed)
    make = designs[seed % len(designs)]
    x, dtype, checked = make(rng), named_type(rng.choice(options.DTYPES)), rng.random() < 0.5
    x[0, 0] += not x.any()
    trained = rng.normal(size=(UNITS, len(x))) @ (np.linalg.pinv(x, 1e-10).T if rng.random() < 0.5 else x)
    trained *= 10 ** rng.uniform(-2, 1) / np.sqrt(np.mean(trained**2))
    size = np.sqrt(np.mean(trained**2))
    offset = rng.normal(0, size, trained.shape).astype("f4") if rng.random() < 0.25 else None
    original = cast(trained if offset is None else trained + offset, dtype)

    limit = 1 - np.linalg.matrix_rank(x) / x.any(axis=0).sum()
    fraction = np.clip(limit * rng.uniform(*shares_of_limit), 0.02, 1)
    mean, scale = [(1, 1), (0, size), (size, size), (0, size / 30)][rng.integers(4)]
    damage = Damage(fraction, rng.choice(options.NOISES), mean, scale)
    hit = rng.random(original.shape) < fraction
    if damage.noise == "burst":
        hit = np.array([np.isin(np.arange(len(row)), damage.burst(len(row), rng)) for row in hit])
    stored = damage.apply(original, hit, rng)

    # With check numbers, a design as `train` writes it; without, as `design` does from the inputs alone.
    layer = Layer("w", layout="out-in", start="zero" if offset is None else "file")
    if checked:
        layer = replace(layer, start="zero" if offset is None else "seed", fit="exact", drift_limit=0)
    model, initial = MemoryStore({"w": stored}), None if offset is None else MemoryStore({"w": offset})
    (views,) = chain(model, [layer], x.shape[1], "")
    counts = Counter(units=UNITS)
    decoder = Decoder((), exhaustive=True)
    plan = Survey(model=model, initial=initial, layer=layer, features=Features(final=x), decoder=decoder).plan(views)
    if not isinstance(plan, Plan):
        return make.__name__, counts + Counter(uncheckable=UNITS)

    candidates = []
    with mock.patch.dict(SOLVERS, auto=_recording(SOLVERS["auto"], candidates)):
        checks = check_numbers(widen(original)) if checked else None
        outcome = decode(plan.decoder, Units(stored, None if offset is None else plan.decay * widen(offset), checks))
    result = np.where(outcome.damaged, cast(outcome.weights, dtype), stored)
    proven, truth = outcome.proven, widen(original)
    largest = np.abs(truth).max(axis=1) + plan.decoder.codes[0].tolerance.tiny
    with np.errstate(all="ignore"):
        error = np.abs(widen(result) - truth).max(axis=1) / largest
        found = np.zeros(UNITS, bool)
        for candidate in candidates:
            found |= np.abs(candidate - trained).max(axis=1) <= (1e-4 + 2 * epsilon(dtype)) * largest
    wrong = proven & ~(error <= plan.decoder.codes[0].tolerance.promise(outcome.drift))
    for unit in np.flatnonzero(wrong):
        print(f"seed {seed}, unit {unit}: {x.shape} {dtype} {damage} is off by {error[unit]:.1e}", file=sys.stderr)
    counts["proven"], counts["wrong"] = int(proven.sum()), int(wrong.sum())
    counts["refused though found"] = int((found & ~proven).sum())
    counts["sound values changed"] = int((outcome.damaged & ~differs(stored, original)).sum())
    return make.__name__, counts


def _recording(solver, candidates):
    def recorded(stage):
        def solve(space, block, noise):
            candidate = stage.solve(space, block, noise)
            candidates.extend(space.combination(candidate) * space.scale)
            return candidate

        return replace(stage, solve=solve)

    return Solver(tuple(map(recorded, solver.cheap)), tuple(map(recorded, solver.costly)))
