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

TABLES = {
    "no header": "1.5,2,3,0\n4,5,6,1\n",
    "header": "a,b,c,y\r\n1.5,2,3,0\r\n4,5,6,1\r\n",
    "comment": "# a b c y\n1.5 2 3 0\n4  5 6 1\n",
    "exponents": "15e-1\t2\t3\t0\n4\t5\t6\t1\n",
    "decimal commas": "a;b;c;y\n1,5;2;3;0\n4;5;6;1\n",
    "text labels, no header": "1.5,2,3,cat\n4,5,6,dog\n",
    "numbered columns": "0,1,2,3\n1.5,2,3,0\n4,5,6,1\n",
    "numbered columns and a label": "0,1,2,label\n1.5,2,3,cat\n4,5,6,dog\n",
    "pandas index": ",a,b,c,y\n0,1.5,2,3,0\n1,4,5,6,1\n",
    "R row names": '"a" "b" "c" "y"\n"1" 1.5 2 3 0\n"2" 4 5 6 1\n',
    "row names, no header": '"Doe; J",1.5,2,3,0\nRoe,4,5,6,1\n',
}


def follow_hint(cli, name):
    outcome = cli("verify", name)
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
    exec(outcome.err.split("convert it: ")[1], {"PATH": name})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", TABLES)
def test_a_table_neither_loses_nor_gains_a_row(form, encoding, cli):
    Path("table").write_bytes(TABLES[form].encode(encoding))
    follow_hint(cli, "table")
    with np.load("data.npz") as data:
        assert (data["X"].tolist(), data["y"].tolist()) == ([[1.5, 2, 3], [4, 5, 6]], [0, 1])


def test_a_wide_table_with_no_header(cli, rng):
    table = rng.normal(size=(3, 2000))
    np.savetxt("table", table, delimiter=",")
    follow_hint(cli, "table")
    with np.load("data.npz") as data:
        assert np.array_equal(data["X"], table[:, :-1])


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
    refuses("verify saved", "torch.load")


def test_a_header_over_the_limit_names_the_limit(cli):
    with open("long", "wb") as file:
        file.write((100_000_008).to_bytes(8, "little") + b"{")
        file.truncate(100_000_016)
    outcome = cli("verify long")
    assert outcome.code == 2 and "100,000,008 bytes, and the limit of safetensors is 100,000,000" in outcome.err
