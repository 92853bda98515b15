import compileall
import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from safetensors.numpy import save_file
from threadpoolctl import threadpool_limits

import repair_cli
from repair_cli.cli import run
from repair_cli.core.solvers import SOLVERS
from tests.helpers import assert_restored, load
from tests.solutions import Solutions


def pytest_configure(config):
    """Under PYTHONDONTWRITEBYTECODE, every process that a test starts would otherwise compile the package anew."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(repair_cli.__file__).parent, quiet=2)


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so the garbage collector need not look through them again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """Also in the processes that tests start, where idle threads would spin on the cores of other tests."""
    with threadpool_limits(1), mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
        yield


@pytest.fixture(autouse=True, scope="session")
def _no_waiting_for_the_disk():
    """No test cuts the power. `fstat` still refuses a closed file, and the processes that tests start do flush."""
    with mock.patch("os.fsync", os.fstat):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


class Story:
    """A user's files: a model and its design, a broken copy, and the fixed one."""

    design = "design.safetensors"

    def __init__(self, suffix=".safetensors"):
        self.use(suffix)
        self.solutions = Solutions()

    def use(self, suffix):
        self.model, self.broken, self.fixed = (f"{name}{suffix}" for name in ("model", "broken", "fixed"))

    def train(self, x=None, y=None, **options):
        rng = np.random.default_rng(7)
        self.x = rng.normal(size=(20, 300)) if x is None else x
        np.savez("data.npz", X=self.x, y=rng.normal(size=(len(self.x), 4)) if y is None else y)
        return repair_cli.train("data.npz", self.model, design=self.design, **options)

    def describe(self, x, layers=("weight",), recorded=False, **options):
        """The design of a model that was trained elsewhere."""
        np.save("x.npy", x)
        return repair_cli.design("x.npy", self.design, layers=layers, model=self.model if recorded else None, **options)

    def corrupt(self, fraction=0.3, **options):
        return repair_cli.corrupt(self.model, self.broken, fraction=fraction, **options)

    def edit(self, change, name="weight"):
        """Damage by hand: `change` alters the tensor in place."""
        tensors = {key: values.copy() for key, values in load(self.model).items()}
        change(tensors[name])
        save_file(tensors, self.broken)

    def repair(self, **options):
        if "jobs" in options or "scheduler" in options:  # such a test is about how the solving is done
            self.solutions.are_reused = False
        return repair_cli.repair(self.broken, self.fixed, design=self.design, **options)

    def verify(self, path=None, **options):
        return repair_cli.verify(path or self.broken, design=self.design, **options)

    def comes_back(self, within=None, **options):
        """Damage is seen, the repair equals the original, and it verifies."""
        assert self.verify().status == "damaged"
        report = self.repair(**options)
        assert report.status == "repaired", report
        assert_restored(self.fixed, self.model, self.broken, within)
        assert self.verify(self.fixed).status == "intact"
        assert repair_cli.verify(self.fixed, reference=self.model).status == "intact"
        return report

    def is_refused(self, **options):
        """Returns the notes. The two reports stay in `verified` and `refusal`."""
        self.verified = self.verify()
        assert self.verified.status == "damaged"
        self.refusal = report = self.repair(**options)
        assert (report.status, report.written) == ("unrepairable", False)
        with pytest.raises(FileNotFoundError):
            open(self.fixed).close()
        return " ".join(tensor.note for tensor in report.tensors)


@pytest.fixture
def story():
    story = Story()
    with mock.patch.dict(SOLVERS, story.solutions.solvers()):
        yield story


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capsys):
    def call(line, *more):
        code = run([*line.split(), *map(str, more)])
        return Outcome(code, *capsys.readouterr())

    return call


@pytest.fixture
def refuses(cli, tmp_path):
    """The command exits 2 with one line that says `cause`, and leaves every file as it was."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def check(line, cause, *more):
        before = files()
        outcome = cli(line, *more)
        assert (outcome.code, outcome.out) == (2, ""), outcome
        assert outcome.err.count("\n") == 1 and cause in outcome.err and "a bug" not in outcome.err, outcome.err
        assert files() == before

    return check
