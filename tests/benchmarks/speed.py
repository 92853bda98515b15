"""Repair beside R quantreg, HiGHS, scikit-learn and statsmodels. Every repair is checked against the original."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from unittest import mock

import numpy as np
from safetensors.numpy import load_file, save_file
from threadpoolctl import threadpool_limits

import repair_cli
from repair_cli.core.decode import Code, Decoder, Units, decode
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.tolerance import Tolerance
from tests.benchmarks.timing import COMMAND, row, run, timed
from tests.helpers import relative_error

SAMPLES = {"quantreg": 400, "highs": 40, "statsmodels": 40, "sklearn": 10}  # units timed, to stand for a layer
_QUANTREG = """
suppressMessages(library(quantreg)); size <- as.integer(commandArgs(TRUE)); p <- size[2]
x <- matrix(readBin("x.bin", "double", size[1] * p), p); y <- matrix(readBin("y.bin", "double", size[3] * p), p)
cat(system.time(fit <- apply(y, 2, function(unit) rq.fit(x, unit, method = "fn")$coefficients))[3])
writeBin(as.vector(x %*% fit), "fit.bin")
"""


def quantreg(x, damaged):
    Path("fit.R").write_text(_QUANTREG)
    x.astype(float).tofile("x.bin")
    damaged.astype(float).tofile("y.bin")
    seconds = subprocess.check_output(["Rscript", "fit.R", *map(str, (*x.shape, len(damaged)))])
    return float(seconds), np.fromfile("fit.bin").reshape(damaged.shape)


def highs(x, damaged):
    return timed(lambda: solve(x, damaged, "highs"))


def statsmodels(x, damaged):
    from statsmodels.regression.quantile_regression import QuantReg

    return timed(
        lambda: np.array([QuantReg(unit.astype(float), x.T.astype(float)).fit().params @ x for unit in damaged])
    )


def sklearn(x, damaged):
    from sklearn.linear_model import QuantileRegressor

    model = QuantileRegressor(alpha=0, fit_intercept=False)
    return timed(lambda: np.array([model.fit(x.T.astype(float), unit).coef_ @ x for unit in damaged]))


def solve(x, damaged, solver="auto"):
    """Factoring, solving and proving, on one core."""
    with threadpool_limits(1):
        return decode(Decoder([Code(RowSpace.of(x), Tolerance(damaged.dtype))], solver), Units(damaged)).weights


def layer(n, p, units, fraction):
    return trained(np.random.default_rng(0).standard_normal((n, p), np.float32), units, fraction)


def trained(x, units, fraction):
    """Trains model.safetensors and damages it into broken.safetensors."""
    save_file({"X": x, "y": np.random.default_rng(1).normal(size=(len(x), units))}, "data.safetensors")
    repair_cli.train("data.safetensors", "model.safetensors", design="design.safetensors")
    repair_cli.corrupt("model.safetensors", "broken.safetensors", fraction=fraction)
    return x, load_file("model.safetensors")["weight"], load_file("broken.safetensors")["weight"]


def whole_repair(*options, design="design.safetensors", expect=0, repeats=3):
    arguments = ["broken.safetensors", "--design", design, "-o", "fixed.safetensors", *options]
    return run(COMMAND, "repair", *arguments, expect=[expect], repeats=repeats)


def compare(work, seconds, error, peers, x, original, damaged):
    row(work, "model-repair", f"{seconds:.2f}", "", f"{error:.0e}")
    for peer in peers:
        if peer is quantreg and not has_quantreg():
            row("", "quantreg", "skipped: install R, r-cran-quantreg and libopenblas0-pthread", "", "")
            continue
        sample = slice(SAMPLES[peer.__name__])
        theirs, fit = peer(x, damaged[sample])
        theirs *= len(damaged) / len(fit)
        error = relative_error(fit.astype("f4"), original[sample])
        row("", peer.__name__, f"{theirs:.2f}", f"{theirs / seconds:.1f}x", f"{error:.0e}")


def has_quantreg():
    command = ["Rscript", "-e", "library(quantreg)"]
    return shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0


def peers():
    row("n x p x units, fraction", "solver", "seconds", "times ours", "largest error")
    for fraction, others in ((0.2, [quantreg, highs, statsmodels, sklearn]), (1e-4, [quantreg])):
        x, original, damaged = layer(50, 1000, 6000, fraction)
        seconds, _ = whole_repair()
        error = relative_error(load_file("fixed.safetensors")["weight"], original)
        compare(f"50 x 1,000 x 6,000, {fraction}, whole process", seconds, error, others, x, original, damaged)
    for n, p, fraction in ((100, 20_000, 0.5), (500, 50_000, 0.3)):
        x, original, damaged = layer(n, p, 1, fraction)
        seconds, fit = timed(lambda x=x, damaged=damaged: solve(x, damaged), repeats=3)
        error = relative_error(fit.astype("f4"), original)
        compare(f"{n} x {p:,} x 1, {fraction}, solve", seconds, error, [quantreg, statsmodels], x, original, damaged)


def scaling():
    row("n x p x units, at 0.2", "seconds", "times the first", "peak MB")
    first = None
    for p, units in ((1000, 6000), (1000, 60_000), (10_000, 6000)):
        layer(50, p, units, 0.2)
        seconds, megabytes = whole_repair()
        first = first or seconds
        row(f"50 x {p:,} x {units:,}", f"{seconds:.2f}", f"{seconds / first:.1f}x", f"{megabytes:.0f}")
    x, *_ = layer(50, 1000, 6000, 0.2)
    seconds, megabytes = whole_repair("--jobs", "1")
    row("the first with --jobs 1", f"{seconds:.2f}", f"{seconds / first:.1f}x", f"{megabytes:.0f}")
    np.save("other.npy", x[:, ::-1])
    repair_cli.design("other.npy", "wrong.safetensors", layers=["weight"])
    seconds, megabytes = whole_repair(design="wrong.safetensors", expect=1)
    row("the first with a wrong design", f"{seconds:.2f}", f"{seconds / first:.1f}x", f"{megabytes:.0f}")
    layer(50, 1000, 6000, 0.97)
    seconds, megabytes = whole_repair(expect=1)
    row("the first at 0.97", f"{seconds:.2f}", f"{seconds / first:.1f}x", f"{megabytes:.0f}")


def on_a_cluster(*options):
    """Seconds with two workers on the same two cores. A cluster has nothing to gain here, so this shows its cost."""
    from distributed import LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # A LocalCluster tunes malloc through our environment, which would slow the runs after it.
    with mock.patch.dict(os.environ), LocalCluster(n_workers=2, **settings) as workers:
        return whole_repair(*options, "--scheduler", workers.scheduler_address)[0]


def cluster():
    row("n x p x units, fraction", "local seconds", "on a loopback cluster")
    for units, solver in ((60, "auto"), (6000, "auto"), (128, "highs")):
        layer(50, 1000, units, 0.2)
        local, remote = whole_repair("--solver", solver)[0], on_a_cluster("--solver", solver)
        row(f"50 x 1,000 x {units:,}, 0.2, {solver}", f"{local:.1f}", f"{remote:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for part in sys.argv[1:] or ["peers", "scaling", "cluster"]:
            globals()[part]()
