"""Designs that name no layer, that `harden` wrote, or that leave weights unchecked; and guesses on clean models."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from repair_cli import options
from repair_cli.core.activation import Activation
from repair_cli.core.damage import Damage
from repair_cli.core.floats import cast, differs, named_type, widen
from repair_cli.core.scalers import scaled
from repair_cli.evidence.design.calibration import calibrate
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.discovery import discover
from repair_cli.evidence.design.file import Design, Layer
from repair_cli.evidence.design.hardening import harden
from repair_cli.evidence.design.loop import repair_model
from repair_cli.formats.tensors import MemoryStore
from repair_cli.report import silent
from tests.benchmarks.soak.inputs import gaussian, text, uncentred
from tests.benchmarks.soak.wrong_designs import trained, wrong_units


def found_network(rng, dtype):
    """Two layers under any activation and scaler, beside a tensor of each one's shape that is no layer."""
    x = [gaussian, uncentred][rng.integers(2)](rng)
    seen = scaled(x, [None, None, "standardised", "min-max"][rng.integers(4)])
    first = trained(seen, 5 * len(x), rng)
    first = cast(first / np.std(seen @ first.T), dtype)
    last = trained(Activation(rng.choice(options.FOLLOWED_ACTIVATIONS))(seen @ widen(first).T), 4, rng)
    decoys = {name: rng.normal(0, 0.05, weights.shape) for name, weights in (("a", first), ("b", last))}
    return decoys | {"first": first, "last": last}, Design(x[rng.random() < 0.2 :], ())


def hardened(rng, dtype):
    x = [gaussian, uncentred, text][rng.integers(3)](rng)
    model = MemoryStore({"last": cast(rng.normal(0, 0.05, (40, x.shape[1])), dtype)})
    design = Design(np.zeros((0, 0)), (Layer("last", layout="out-in", source="own"),), own_inputs={"last": x})
    return model.arrays, calibrate(harden(model, design, "", model)[0], model, "", None, silent)[0]


def rare_words(rng, dtype):
    """A few documents are only one to three words that no other has."""
    x = text(rng)
    for length in rng.integers(1, 4, 3):
        x = np.block([[x, np.zeros((len(x), length))], [np.zeros(x.shape[1]), np.ones(length)]])
    return {"last": trained(x, 40, rng)}, Design(x, ())


def guess_on_a_clean_model(rng, dtype):
    """Weights with long tails around the signs of a fit, as adaptive optimisers leave them."""
    x = [gaussian, uncentred][rng.integers(2)](rng)
    fit = trained(x, 40, rng)
    return {"last": fit + fit.std() * (np.sign(fit) + rng.laplace(0, rng.uniform(0, 1), fit.shape))}, Design(x, ())


KINDS = [found_network, hardened, rare_words, guess_on_a_clean_model]


def trial(_, seed):
    rng, kind = np.random.default_rng([seed, 3]), KINDS[seed % len(KINDS)]
    dtype, guess = named_type(rng.choice(options.DTYPES)), kind is guess_on_a_clean_model
    tensors, design = kind(rng, dtype)
    original = {name: cast(values, dtype) for name, values in tensors.items()}
    damage = Damage(0 if guess else rng.choice([0, 0.01, 0.1, 0.3]), rng.choice(options.NOISES[:-1]))
    layers = [name for name in original if name in ("first", "last")]
    stored = original | {
        n: damage.apply(original[n], rng.random(original[n].shape) < damage.fraction, rng) for n in layers
    }

    result = MemoryStore({name: values.copy() for name, values in stored.items()})
    context = RepairContext(
        model=MemoryStore(stored), design=design, open_initial=lambda: None, sink=result, guess=guess
    )
    reports = repair_model(context if design.layers else replace(context, design=discover(context).design))

    units = sum(len(original[name]) for name in layers)
    counts = Counter(layers=len(layers), units=units)
    written = all(report.status != "unrepairable" for report in reports)
    for report in reports if written else ():
        name = report.name
        if not damage.fraction or name not in layers:
            counts["clean but changed"] += int(differs(result.arrays[name], stored[name]).any(axis=1).sum())
        if name in layers and report.status in ("intact", "repaired"):
            counts["passed"] += len(original[name])
            counts["wrong"] += wrong_units(report, result.arrays[name], stored[name], original[name])
    counts["refused"] = units - counts["passed"]
    if counts["wrong"] or counts["clean but changed"]:
        print(f"seed {seed}: {kind.__name__} {design.inputs.shape} {dtype} {damage} {dict(counts)}", file=sys.stderr)
    return kind.__name__, counts
