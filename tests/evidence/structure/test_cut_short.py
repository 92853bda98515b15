"""`repair --partial` keeps the whole tensors of a file that is cut short, and invents nothing."""

import pickle
import pickletools
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.formats.containers import open_file
from repair_cli.formats.pytorch.pruning import without_references
from tests.formats import gguf_models
from tests.frameworks.containers import SAVED
from tests.helpers import load

FORMATS = {
    "m.safetensors": (lambda path, arrays: save_file(arrays, path), load),
    "m.npz": (lambda path, arrays: np.savez(path, **arrays), lambda path: dict(np.load(path))),
    "m.gguf": (gguf_models.save, gguf_models.load),
}


def values(path):
    with closing(open_file(Path(path), str(path))) as file:
        return {name: file.read(name) for name in file.tensors}


def cut_inside(source, name, target):
    with closing(open_file(Path(source), str(source))) as file:
        Path(target).write_bytes(Path(source).read_bytes()[: file.extents(name)[0].start + 2])


@pytest.mark.parametrize("converts", [False, True])
@pytest.mark.parametrize("name", FORMATS)
def test_whole_tensors_are_kept(cli, rng, name, converts):
    write, read = FORMATS[name]
    write(name, arrays := {key: rng.normal(size=(5, 7)).astype("f4") for key in ("a", "b", "cut", "gone")})
    cut_inside(name, "cut", name)
    fixed = "fixed.h5" if converts else f"fixed{Path(name).suffix}"
    refusal = cli(f"repair {name} -o {fixed}")
    assert refusal.code == 1 and "--partial" in refusal.out and not Path(fixed).exists()
    outcome = cli(f"repair {name} -o {fixed} --partial")
    assert outcome.code == 1 and "left out: cut" in outcome.out
    kept = load(fixed) if converts else read(fixed)
    assert kept.keys() == {"a", "b"} and all(np.array_equal(kept[key], arrays[key]) for key in kept)
    assert cli(f"verify {fixed}").code == 0
    before = Path(name).read_bytes()
    assert cli(f"repair {name} --in-place --partial").code == 1 and Path(name).read_bytes() == before


@pytest.mark.parametrize("fixed", ["fixed.npz", "fixed.safetensors"])
def test_a_compressed_array_that_is_cut_is_left_out(rng, fixed):
    np.savez_compressed("m.npz", whole=rng.normal(size=9), cut=rng.normal(size=900))
    Path("m.npz").write_bytes(Path("m.npz").read_bytes()[:-3000])
    repair_cli.repair("m.npz", fixed, partial=True)
    assert list(values(fixed)) == ["whole"]


@pytest.mark.parametrize("name", ["state.pt", "state-unchecked.pt"])
def test_a_checkpoint_cut_in_its_optimiser_gives_its_model_back(name):
    cut_inside(SAVED / name, "optimizer.state.0.exp_avg", "m.pt")
    original = values(SAVED / name)
    data = bytearray(Path("m.pt").read_bytes())
    data[data.index(original["model.0.weight"].tobytes()) + 3] ^= 0x40 * (name == "state.pt")
    Path("m.pt").write_bytes(data)
    report = repair_cli.repair("m.pt", "fixed.pt", partial=True)
    assert (report.exit_code, report.written) == (1, True)
    kept = values("fixed.pt")
    assert kept.keys() == original.keys() - {t.name for t in report.tensors if t.status == "unrepairable"}
    assert kept.keys() >= {key for key in original if key.startswith("model.")}
    assert all(np.array_equal(kept[key], original[key]) for key in kept)
    assert repair_cli.verify("fixed.pt").status == "intact"
    assert name != "state.pt" or zipfile.ZipFile("fixed.pt").testzip() is None


def test_a_value_first_given_inside_a_lost_tensor_is_spelled_out_again():
    lost = b"cm\nf\nq\x01X\x01\x00\x00\x000Q\x85R"  # m.f(reference 0), with m.f put in memo 1
    kept = b"h\x01X\x01\x00\x00\x001Q\x85R"
    pruned = without_references(b"\x80\x02](" + lost + kept + b"e" + pickle.STOP, [True, False])
    names = [opcode.name for opcode, _, _ in pickletools.genops(pruned)]
    assert names[3:6] == ["NONE", "GLOBAL", "BINPUT"] and names.count("BINPERSID") == 1
