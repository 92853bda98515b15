"""Pickles are read as data: none runs code, and none can take unbounded time or memory."""

import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import repair_cli
from repair_cli.formats.pytorch import names, pickles
from repair_cli.formats.pytorch.pickles import Call, read_pickle

STORAGE = b"(Vstorage\nctorch\nFloatStorage\nV0\nVcpu\nI4\ntQ"


def tensor(offset=0, length=4, stride=1):
    return b"ctorch._utils\n_rebuild_tensor_v2\n(%bI%d\n(I%d\nt(I%d\nttR" % (STORAGE, offset, length, stride)


def save(opcodes, legacy=False):
    storage = np.arange(4, dtype="<f4").tobytes()
    if legacy:
        start = b"".join(pickle.dumps(value, 2) for value in (0x1950A86A20F9469CFC6C, 1001, {}))
        Path("m.pt").write_bytes(start + opcodes + b"." + pickle.dumps(["0"], 2) + (4).to_bytes(8, "little") + storage)
        return
    with zipfile.ZipFile("m.pt", "w") as archive:
        archive.writestr("m/data.pkl", opcodes + b".")
        archive.writestr("m/data/0", storage)


@pytest.mark.parametrize("legacy", [False, True])
def test_a_pickle_that_would_run_code_runs_none(legacy, cli, monkeypatch, tmp_path):
    Path("planted.py").write_text("open('imported', 'w').close()\ndef run(): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    calls = b"cos\nmkdir\n(Vcalled\ntR" + b"(Vinstantiated\nios\nmkdir\n" + b"Vplanted\nVrun\n\x93)R"
    save(b"(" + tensor() + calls + b"l", legacy)
    traces = [Path(name) for name in ("called", "instantiated", "imported")]
    for command in ("verify m.pt", "corrupt m.pt -o b.pt --fraction 1", "repair m.pt -o m.safetensors"):
        assert cli(command).code == 0
    assert not any(trace.exists() for trace in traces) and "planted" not in sys.modules
    pickle.loads(b"(" + calls + b"l.")  # which shows that it would have
    del sys.modules["planted"]
    assert all(trace.exists() for trace in traces)


BAD = {
    "levels of nesting": tensor() + b"\x85" * 10_000,
    "references": tensor() + b"2\x86" * 60,  # each tuple holds the last one twice
    "134,217,728 bytes": b"\x8e" + (1 << 60).to_bytes(8, "little"),
    "beyond its storage": tensor(offset=1),
    "impossible": tensor(stride=-1),
    "repeat 16 bytes": tensor(length=1 << 40, stride=0),
    "never gave": b"h\x07",
}


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("cause", BAD)
def test_bad_pickles_are_one_line(cause, legacy, refuses, monkeypatch):
    monkeypatch.setattr(names, "STEP_LIMIT", 10_000)
    save(BAD[cause], legacy)
    refuses("verify m.pt", cause)


def test_opcodes_are_counted(refuses, monkeypatch):
    monkeypatch.setattr(pickles, "OPCODE_LIMIT", 1000)
    save(b"N" * 1000 + tensor())
    refuses("verify m.pt", "1,000 opcodes")


def test_cycles_and_repetition_without_tensors_cost_nothing():
    cycle, repeated_key = b"]2a", b"})" + b"2\x86" * 200 + b"Ns"  # hashing that key would never end
    save(b"(" + tensor() + cycle + repeated_key + b"]" + b"2\x86" * 200 + b"l")
    assert [report.name for report in repair_cli.verify("m.pt").tensors] == ["0"]


def test_a_file_without_tensors_is_not_called_damaged(refuses):
    save(b"}")
    refuses("verify m.pt", "holds no tensor")


def random_value(rng, depth=0):
    children = [random_value(rng, depth + 1) for _ in range(rng.integers(5) if depth < 3 else 0)]
    children += children[:1]
    choices = [None, True, int(rng.integers(1 << 62)) << 9, rng.normal(), "é\n", children, tuple(children)]
    return dict(enumerate(children)) if rng.random() < 0.3 else choices[rng.integers(len(choices))]


def plain(value):
    if isinstance(value, Call):
        return {key: plain(item) for key, item in value.pairs}
    return type(value)(map(plain, value)) if isinstance(value, list | tuple) else value


@pytest.mark.parametrize("protocol", range(6))
def test_plain_data_reads_as_pickle_reads_it(protocol, rng):
    for _ in range(30):
        value = random_value(rng)
        assert plain(read_pickle(io.BytesIO(pickle.dumps(value, protocol))).root) == value
