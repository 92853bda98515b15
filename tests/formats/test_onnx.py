from contextlib import closing
from pathlib import Path

import ml_dtypes
import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from safetensors.numpy import load_file

import repair_cli
from repair_cli.formats.onnx_file import OnnxFile
from tests.formats.mutations import survives_damage
from tests.formats.onnx_models import (
    FORMS,
    load_weight,
    model_of,
    save_linear,
    set_external_key,
    sha1,
    tensor,
    weight_of,
)

MODEL, BROKEN, FIXED = (f"{folder}/m.onnx" for folder in ("model", "broken", "fixed"))
DATA = Path("model/weights.data")


@pytest.fixture
def weight(rng):
    """A layer whose inputs are in x.npy, and whose design is d.safetensors."""
    np.save("x.npy", x := rng.normal(size=(10, 300)))
    repair_cli.design("x.npy", "d.safetensors", layers=["weight"])
    for path in (BROKEN, FIXED):
        Path(path).parent.mkdir()
    return (rng.normal(size=(3, 10)) @ x).astype("f4")


def without_values(path):
    model = onnx.load(path, load_external_data=False)
    for field in ("raw_data", "float_data", "int32_data"):
        weight_of(model).ClearField(field)
    return model


@pytest.mark.parametrize("dtype", ["f4", "f2"])
@pytest.mark.parametrize("form", FORMS)
def test_a_repair_changes_only_values(cli, weight, form, dtype):
    save_linear(MODEL, weight := weight.astype(dtype), form)
    assert cli(f"design x.npy -o d.safetensors --layer weight --model {MODEL}").code == 0
    assert cli(f"corrupt {MODEL} -o {BROKEN} --fraction 0.1 --noise zero").code == 0
    assert cli(f"verify {BROKEN} --reference {MODEL}").code == 1
    assert cli(f"repair {BROKEN} --design d.safetensors -o {FIXED}").code == 0
    assert cli(f"verify {FIXED} --reference {MODEL}").code == 0
    np.testing.assert_allclose(load_weight(FIXED), weight, atol=20 * np.finfo(dtype).eps)
    assert without_values(FIXED) == without_values(MODEL)


@pytest.mark.parametrize("form", ["typed", "external"])
def test_it_converts_to_safetensors_but_not_from_it(cli, refuses, weight, form):
    save_linear(MODEL, weight, form)
    assert cli(f"corrupt {MODEL} -o m.safetensors --fraction 0").code == 0
    np.testing.assert_array_equal(load_file("m.safetensors")["weight"], weight)
    refuses("corrupt m.safetensors -o b.onnx --fraction 0", "cannot be converted")


TYPES = ["f2", "f4", "f8", "c8", "c16", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "?", ml_dtypes.bfloat16]


@pytest.mark.parametrize("seed", range(8))
def test_any_tensors_read_and_write_as_the_library_does(seed):
    """Coded values change their length, which moves what follows and changes the lengths around them."""
    rng = np.random.default_rng(seed)
    shapes = [rng.integers(0, 9, rng.integers(0, 4)) for _ in TYPES]
    typed = rng.random(len(TYPES)) < 0.7

    def arrays():
        whole = (np.asarray(rng.integers(-(10 ** rng.integers(5)), 9, shape)) for shape in shapes)
        return {f"t{i}": values.astype(TYPES[i]) for i, values in enumerate(whole)}

    def serialised(arrays):
        stored = [tensor(name, values, flag) for (name, values), flag in zip(arrays.items(), typed, strict=True)]
        constants = [helper.make_node("Constant", [], [t.name], value=t) for t in stored[::2]]
        loop = helper.make_node("Loop", [], ["y"], body=helper.make_graph(constants, "body", [], []))
        return model_of([loop], stored[1::2]).SerializeToString()

    before, after, path = arrays(), arrays(), Path("m.onnx")
    path.write_bytes(serialised(before))
    with closing(OnnxFile(path, "m", writable=True)) as file:
        for name, values in before.items():
            np.testing.assert_array_equal(file.read(name), values, strict=True)
            file.write(name, (), after[name])
    assert path.read_bytes() == serialised(after)


def test_unusual_tensors():
    def branch(value):
        return helper.make_graph([], "branch", [], [], [tensor("w", np.float32([value]))])

    sparse = helper.make_sparse_tensor(tensor("s", np.float32([5])), tensor("", np.int64([2])), [4])
    nodes = [
        helper.make_node("If", [], ["y"], else_branch=branch(1), then_branch=branch(2)),
        helper.make_node("Constant", [], ["sparse"], sparse_value=sparse),
    ]
    nibbles = numpy_helper.from_array(np.array([[1, 2, 3]], ml_dtypes.int4), "nibbles")
    onnx.save(model_of(nodes, [nibbles, helper.make_tensor("text", onnx.TensorProto.STRING, [1], [b"a"])]), "m.onnx")
    with closing(OnnxFile(Path("m.onnx"), "m")) as file:
        found = {name: file.read(name).tolist() for name in file.tensors}
        assert found == {"w": [1], "w#2": [2], "sparse": [5], "sparse.indices": [2], "nibbles": [0x21, 3]}
        assert file.tensors["nibbles"].packed == ("INT4", (1, 3))


def test_a_reference_shows_another_graph(weight):
    save_linear(MODEL, weight)
    save_linear(FIXED, weight, "external")
    Path(BROKEN).write_bytes(Path(MODEL).read_bytes().replace(b"Gemm", b"Gemn"))
    assert repair_cli.verify(BROKEN, reference=MODEL).metadata_differs
    assert not repair_cli.verify(FIXED, reference=MODEL).metadata_differs


def test_a_broken_model_is_refused(refuses, weight):
    save_linear(MODEL, weight)
    clean = Path(MODEL).read_bytes()
    versions = {
        "cut short": clean[:2000],
        "no operator set": clean[:-6],
        "no field begins": clean + bytes(4),
        "nothing in it defines weight": clean.replace(b"B\x06weight", b"B\x06weighu"),
        "its shape needs": clean.replace(b"\x08\x03\x08\xac\x02", b"\x08\x02\x08\xac\x02"),
        "unknown type 99": clean.replace(b"\x10\x01B\x06", b"\x10\x63B\x06"),
        "no tensors": model_of().SerializeToString(),
    }
    for cause, data in versions.items():
        Path(MODEL).write_bytes(data)
        refuses(f"verify {MODEL}", cause)


def test_external_data_that_is_cut_short_is_filled_in(cli, weight):
    save_linear(MODEL, weight, "external")
    DATA.write_bytes(DATA.read_bytes()[:-100])
    assert "100 of 3,600 bytes are missing" in cli(f"verify {MODEL}").out
    assert cli(f"repair {MODEL} --design d.safetensors --in-place").code == 0
    np.testing.assert_allclose(load_weight(MODEL), weight, atol=1e-5)


def test_the_checksum_of_external_data_is_checked_and_renewed(cli, weight):
    save_linear(MODEL, weight, "external")
    set_external_key(MODEL, "checksum", sha1(DATA).upper())
    assert cli(f"verify {MODEL}").code == 0
    DATA.write_bytes(bytes(40) + DATA.read_bytes()[40:])
    outcome = cli(f"verify {MODEL}")
    assert outcome.code == 1 and "SHA-1" in outcome.out
    assert cli(f"repair {MODEL} --design d.safetensors -o {FIXED}").code == cli(f"verify {FIXED}").code == 0
    assert sha1("fixed/weights.data").encode() in Path(FIXED).read_bytes()


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("location", "../x.npy", "outside its folder"),
        ("location", "/x.npy", "outside its folder"),
        ("location", "link", "leads out of the folder"),
        ("location", "m.onnx", "or to the model"),
        ("location", "absent", "missing: absent"),
        ("offset", "-1", "does not match"),
        ("offset", "0", "overlaps"),
        ("length", "8", "does not match"),
    ],
)
def test_a_bad_place_for_external_data_is_refused(refuses, weight, key, value, cause):
    save_linear(MODEL, weight, "external", others=[tensor("bias", np.ones(3, "f4"))])
    Path("model/link").symlink_to("../x.npy")
    set_external_key(MODEL, key, value)
    refuses(f"verify {MODEL}", cause)


def test_external_data_in_a_download_cache_is_linked_as_the_model_is(cli, weight):
    save_linear(MODEL, weight, "external")
    Path("snapshot").mkdir()
    for path in Path("model").iterdir():
        Path("snapshot", path.name).symlink_to(".." / path)
    assert cli("verify snapshot/m.onnx --design d.safetensors").code == 0


@pytest.mark.parametrize("form", ["branch", "external"])
def test_random_damage_is_judged_or_refused(rng, form):
    save_linear(MODEL, np.ones((2, 3), "f2"), form, others=[tensor("shape", np.int64([-1, 3]), typed=True)])
    survives_damage(MODEL, rng, trials=150)
