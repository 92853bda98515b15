"""The code that a refusal offers is run, as a user would run it."""

import bz2
import gzip
import lzma
import pickle
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import load


def follow_hint(cli, name):
    outcome = cli("verify", name)
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
    exec(outcome.err.split("convert it: ")[1], {"PATH": name})


@pytest.mark.parametrize("compress", [bytes, zlib.compress, gzip.compress, bz2.compress, lzma.compress])
def test_a_nested_estimator_from_joblib(compress, cli, monkeypatch):
    weight = np.arange(6.0).reshape(2, 3).T
    pipeline = SimpleNamespace(steps=[("ridge", SimpleNamespace(coef_=weight, intercept_=np.float64(2), alpha=1.0))])
    Path("saved").write_bytes(compress(pickle.dumps(pipeline)))
    monkeypatch.setitem(sys.modules, "joblib", SimpleNamespace(load=lambda path: pipeline))
    follow_hint(cli, "saved")
    converted = {name: values.tolist() for name, values in load("model.safetensors").items()}
    assert converted == {"steps.0.1.coef_": weight.tolist(), "steps.0.1.intercept_": 2}


def test_a_legacy_torch_file_is_not_sent_to_joblib(refuses):
    Path("saved").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2))
    refuses("verify saved", "PyTorch file that is damaged or cut short")


def test_a_header_over_the_limit_names_the_limit(cli):
    with open("long", "wb") as file:
        file.write((100_000_008).to_bytes(8, "little") + b"{")
        file.truncate(100_000_016)
    outcome = cli("verify long")
    assert outcome.code == 2 and "100,000,008 bytes, and the limit of safetensors is 100,000,000" in outcome.err
