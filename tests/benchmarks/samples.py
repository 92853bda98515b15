"""Layers with hundreds or thousands of samples, beside R quantreg. Every repair is checked against the original."""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

import repair_cli
from repair_cli.core.rowspace import RowSpace
from tests.benchmarks.speed import has_quantreg, on_a_cluster, quantreg, trained, whole_repair
from tests.benchmarks.timing import COMMAND, row, run, timed
from tests.helpers import relative_error

HOPELESS = 0.97


def gaussian(rng, n, p):
    return rng.standard_normal((n, p), np.float32)


def embeddings(rng, n, p):
    """Correlated and uncentred: a spectrum that falls as 1 / k, through a ReLU."""
    factors = gaussian(rng, n, 2 * n) / np.sqrt(np.arange(1, 2 * n + 1, dtype=np.float32))
    mixed = factors @ gaussian(rng, 2 * n, p)
    return np.maximum(mixed / mixed.std() + 0.5, 0)


def tf_idf(rng, n, p):
    """Documents of about 300 words, with Zipf's frequencies."""
    frequency = 1 / np.arange(5, 5 + p)
    lengths = (300 * rng.lognormal(0, 0.3, n)).astype(int)
    counts = np.stack([rng.multinomial(length, frequency / frequency.sum()) for length in lengths])
    weighted = counts * (1 + np.log((1 + n) / (1 + (counts > 0).sum(axis=0))))
    return (weighted / np.linalg.norm(weighted, axis=1, keepdims=True)).astype(np.float32)


# The inputs, n, p, the units, the fraction damaged, and the units on which quantreg is timed.
LAYERS = {
    "head": (gaussian, 500, 4096, 1000, 0.2, 6),
    "embeddings": (embeddings, 500, 4096, 1000, 0.2, 6),
    "large": (gaussian, 2000, 8192, 100, 0.1, 1),
    "tall": (gaussian, 50, 1000, 60_000, 0.2, 400),
    "text": (tf_idf, 300, 20_000, 20, 0.3, 4),
}


def layer(inputs, n, p, units, fraction):
    return trained(inputs(np.random.default_rng(0), n, p), units, fraction)


def one_projection(x, weights):
    """Seconds for the whole layer in float32, with all cores and the basis at hand: the floor for any repair."""
    basis = RowSpace.of(x).single
    return timed(lambda: weights @ basis.T @ basis, repeats=3)[0]


def against_quantreg(name):
    inputs, n, p, units, fraction, peer_units = LAYERS[name]
    x, original, damaged = layer(inputs, n, p, units, fraction)
    seconds, megabytes = whole_repair()
    assert relative_error(load_file("fixed.safetensors")["weight"], original) < 1e-6
    ratio = "skipped"
    if has_quantreg():
        live = x.any(axis=0)  # quantreg refuses the others
        ratio = f"{quantreg(x[:, live], damaged[:peer_units, live])[0] * units / peer_units / seconds:.0f}x"
    verify = (COMMAND, "verify", "--design", "design.safetensors")
    damaged_seconds, _ = run(*verify, "broken.safetensors", expect=[1], repeats=3)
    clean_seconds, _ = run(*verify, "model.safetensors", repeats=3)
    hashing, _ = run("sha256sum", "model.safetensors", "design.safetensors", repeats=3)
    Path("broken.safetensors").unlink()
    repair_cli.corrupt("model.safetensors", "broken.safetensors", fraction=HOPELESS)
    refusal, refusal_megabytes = whole_repair(expect=1, repeats=1)
    row(
        f"{inputs.__name__}, {n:,} x {p:,} x {units:,}, {fraction}",
        f"{seconds:.1f} s, {megabytes:.0f} MB",
        ratio,
        f"{seconds / one_projection(x, original):.0f}",
        f"{refusal / seconds:.1f}x, {refusal_megabytes:.0f} MB",
        f"{damaged_seconds / seconds:.2f}x",
        f"{clean_seconds:.2f} s, sha256sum {hashing:.2f} s",
    )


def peers(names=LAYERS):
    row("n x p x units, fraction", "repair", "quantreg", "projections", "refusal", "verify", "clean verify")
    for name in names:
        against_quantreg(name)


def doubling():
    """The time after the factorisation is the whole less that of `RowSpace.of`, on one core as in a repair."""
    from threadpoolctl import threadpool_limits

    row("samples, for 4,096 x 1,000 at 0.2", "seconds after factoring", "times the last")
    last = None
    for n in (125, 250, 500, 1000):
        x, *_ = layer(gaussian, n, 4096, 1000, 0.2)
        with threadpool_limits(1):
            factoring, _ = timed(lambda x=x: RowSpace.of(x), repeats=2)
        seconds = whole_repair()[0] - factoring
        row(n, f"{seconds:.2f}", f"{seconds / last:.2f}x" if last else "")
        last = seconds


def cluster():
    layer(*LAYERS["head"][:-1])
    local, remote = whole_repair()[0], on_a_cluster()
    row("500 x 4,096 x 1,000, 0.2", f"local {local:.1f} s", f"on Dask {remote:.1f} s", f"{remote / local:.2f}x")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for part in sys.argv[1:] or ["peers", "doubling", "cluster"]:
            peers([part]) if part in LAYERS else globals()[part]()
