import struct
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import load_file

import repair_cli
from repair_cli.formats.gguf_file import GgufFile
from tests.formats.gguf_models import TYPES, load, save
from tests.formats.mutations import survives_damage
from tests.helpers import ROOT

FIRST, SECOND = "m-00001-of-00002.gguf", "m-00002-of-00002.gguf"


@pytest.fixture
def weight(rng):
    """A layer whose inputs are in x.npy. Its size leaves padding after it."""
    np.save("x.npy", x := rng.normal(size=(10, 301)))
    return (rng.normal(size=(3, 10)) @ x).astype("f4")


def design(model="m.gguf"):
    repair_cli.design("x.npy", "d.safetensors", layers=["weight"], model=model)


@pytest.mark.parametrize("order", gguf.GGUFEndian)
def test_a_repair_changes_only_values(cli, weight, order):
    save("m.gguf", {"q": np.ones((2, 32), "f4"), "weight": weight}, {"q": TYPES.Q8_0}, endianess=order)
    design()
    assert cli("corrupt m.gguf -o b.gguf --fraction 0.2").code == 0
    assert cli("verify b.gguf --design d.safetensors").code == cli("verify b.gguf --reference m.gguf").code == 1
    assert cli("repair b.gguf --design d.safetensors -o f.gguf").code == 0
    assert cli("verify f.gguf --reference m.gguf").code == 0
    np.testing.assert_allclose(load("f.gguf")["weight"], weight, atol=1e-5)
    start, clean, fixed = gguf.GGUFReader("m.gguf").tensors[1].data_offset, *map(Path, ("m.gguf", "f.gguf"))
    for outside in (slice(start), slice(start + weight.nbytes, None)):
        assert fixed.read_bytes()[outside] == clean.read_bytes()[outside]


@pytest.mark.parametrize("seed", range(12))
def test_any_file_reads_as_it_was_written(seed):
    rng = np.random.default_rng(seed)
    types = ["f2", "f4", "f8", "i1", "i2", "i4", "i8", ml_dtypes.bfloat16]
    shapes = [rng.integers(1, 6, rng.integers(1, 5)) for _ in types]
    arrays = {f"é{i}": rng.normal(0, 30, shapes[i]).astype(types[i]) for i in rng.permutation(len(types))}
    tokens = ["t" * length for length in rng.geometric(0.0005, 30)]  # they cross the windows that they are read in
    save("m.gguf", arrays, tokens=tokens, alignment=8 << seed % 5, endianess=gguf.GGUFEndian(seed % 2))
    with closing(GgufFile(Path("m.gguf"), "m")) as file:
        assert list(file.tensors) == list(arrays) and not file.trailing
        for name, values in arrays.items():
            np.testing.assert_array_equal(file.read(name), values, strict=True)


def test_quantised_tensors_are_bytes_and_do_not_convert(refuses, rng):
    save("m.gguf", {"q": rng.normal(size=(3, 64)).astype("f4"), "w": np.ones(4, "f4")}, {"q": TYPES.Q4_0})
    with closing(GgufFile(Path("m.gguf"), "m")) as file:
        assert file.tensors["q"].packed == ("Q4_0", (3, 64))
        np.testing.assert_array_equal(file.read("q"), load("m.gguf")["q"], strict=True)
    refuses("corrupt m.gguf -o b.safetensors --fraction 0.5", "q cannot be converted")


def test_it_converts_to_safetensors_but_not_from_it(cli, refuses, weight):
    save("m.gguf", {"weight": weight}, endianess=gguf.GGUFEndian.BIG)
    assert cli("corrupt m.gguf -o m.safetensors --fraction 0").code == 0
    np.testing.assert_array_equal(load_file("m.safetensors")["weight"], weight)
    refuses("corrupt m.safetensors -o b.gguf --fraction 0", "cannot be converted")
    refuses("train --synthetic 5x50 -o t.gguf --design d.safetensors", "write .safetensors")


def test_it_gives_initial_values(cli, weight, rng):
    start = rng.normal(size=weight.shape).astype("f4")
    save("init.gguf", {"weight": start})
    save("m.gguf", {"weight": start + weight})
    assert cli("design x.npy -o d.safetensors --layer weight --init init.gguf").code == 0
    assert cli("verify m.gguf --design d.safetensors --init init.gguf").code == 0


@pytest.mark.parametrize("change", [-100, -1, 500])
def test_a_file_of_the_wrong_length_gets_its_length_back(cli, weight, change):
    save("m.gguf", {"weight": weight})
    design()
    clean = Path("m.gguf").read_bytes()
    Path("b.gguf").write_bytes(clean[:change] if change < 0 else clean + b"x" * change)
    outcome = cli("verify b.gguf")
    assert outcome.code == 1 and ("cut short" if change == -100 else "trailing") in outcome.out
    assert cli("repair b.gguf --design d.safetensors -o f.gguf").code == 0
    assert Path("f.gguf").stat().st_size == len(clean)
    assert cli("verify f.gguf --reference m.gguf").code == 0


def test_the_last_tensor_needs_no_padding(cli, weight):
    save("m.gguf", {"weight": weight})
    Path("m.gguf").write_bytes(Path("m.gguf").read_bytes()[: -(-weight.nbytes % 32)])
    assert cli("verify m.gguf").code == cli("corrupt m.gguf -o b.gguf --fraction 0.5").code == 0
    assert Path("b.gguf").stat().st_size == Path("m.gguf").stat().st_size


def test_a_reference_shows_another_tokenizer(weight):
    save("m.gguf", {"weight": weight})
    save("b.gguf", {"weight": weight}, tokens=("a", "c"))
    assert repair_cli.verify("b.gguf", reference="m.gguf").metadata_differs


def test_a_split_model_is_one_model(cli, refuses, weight):
    save("m.gguf", {"norm": np.ones(4, "f4"), "weight": weight}, split_max_tensors=1)
    design(FIRST)
    assert cli(f"corrupt {FIRST} -o broken --fraction 0.2 --tensor weight").code == 0
    assert cli(f"repair broken/{FIRST} --design d.safetensors -o fixed").code == 0
    assert cli(f"verify fixed/{FIRST} --reference {FIRST}").code == cli(f"verify {SECOND}").code == 0
    np.testing.assert_allclose(load(f"fixed/{SECOND}")["weight"], weight, atol=1e-5)
    Path(SECOND).write_bytes(Path(FIRST).read_bytes())
    refuses(f"verify {FIRST}", "same version")
    Path(SECOND).unlink()
    refuses(f"verify {FIRST}", SECOND)
    refuses(f"verify {Path(FIRST).rename('renamed.gguf')}", "NAME-00001-of-00002.gguf")


def header(tensors=0, keys=0, version=3):
    return b"GGUF" + struct.pack("<IQQ", version, tensors, keys)


def entry(length=4, kind=0, offset=0, name=b"w"):
    return struct.pack("<Q1sIQIQ", 1, name, 1, length, kind, offset)


KEY = struct.pack("<Q1s", 1, b"k")
BAD_HEADERS = {
    "version is 1": header(version=1),
    "tensors, and the limit": header(tensors=1 << 60),
    "keys, and the limit": header(keys=1 << 60),
    "in a file of": header(keys=1) + struct.pack("<Q", 1 << 62),
    "strings": header(keys=1) + KEY + struct.pack("<IIQ", 9, 8, 1 << 40),
    "nest": header(keys=1) + KEY + struct.pack("<I", 9) + struct.pack("<IQ", 9, 1) * 2000,
    "unknown type 999": header(1) + entry(kind=999),
    "impossible shape": header(1) + entry(length=1 << 63),
    "inside a block": header(1) + entry(length=33, kind=8),
    "occurs twice": header(2) + entry() + entry(offset=32),
    "offset of v": header(2) + entry() + entry(offset=64, name=b"v"),
}


@pytest.mark.parametrize("cause", BAD_HEADERS)
def test_a_bad_header_is_refused(refuses, cause):
    Path("m.gguf").write_bytes(BAD_HEADERS[cause] + bytes(200))
    refuses("verify m.gguf", cause)


def test_random_damage_is_judged_or_refused(rng):
    save("m.gguf", {"q": np.ones((1, 32), "f4"), "w": np.ones((2, 3), "f2")}, {"q": TYPES.Q4_0}, alignment=16)
    survives_damage("m.gguf", rng, trials=200)


@pytest.mark.parametrize(("package", "start"), [("gguf", b"GGUF"), ("onnx", b"\x08\x09\x3a\x00")])
def test_a_missing_package_is_named_with_its_install_line(tmp_path, package, start):
    Path("model").write_bytes(start)
    code = f"import sys; sys.modules['{package}'] = None; from repair_cli.cli import run; sys.exit(run(sys.argv[1:]))"
    command = [sys.executable, "-c", code, "verify", tmp_path / "model"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and f"pip install '.[{package}]'" in done.stderr
