"""Damage that shows in the values with nothing prepared, and the guesses at it."""

import json
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.anomalies.series import BLOCKS
from tests.formats import gguf_models
from tests.helpers import load, same_bits

TYPES = ["f8", "f4", "f2", ml_dtypes.bfloat16]
MODEL, OUT = "model.safetensors", "out.safetensors"


@pytest.fixture(autouse=True)
def _many_pieces(monkeypatch):
    monkeypatch.setattr("repair_cli.formats.tensors.PIECE", 3000)


@pytest.fixture
def weight(rng):
    return rng.normal(0, 0.02, (60, 300))


def flipped(values, *indices):
    values = values.copy()
    values.reshape(-1).view(f"u{values.itemsize}")[list(indices)] ^= 1 << (8 * values.itemsize - 2)
    return values


def overwrite(start, data, path=MODEL):
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(data)


def only_tensor(report):
    (tensor,) = report.tensors
    return tensor


@pytest.mark.parametrize("dtype", TYPES)
def test_flips_are_located_refused_and_undone_by_a_guess(dtype, weight, cli):
    weight.reshape(-1)[[5, 9000]] = 0.03, -0.01
    save_file({"w": flipped(weight.astype(dtype), 5, 9000)}, MODEL)
    found = only_tensor(repair_cli.verify(MODEL))
    assert (found.status, found.positions) == ("damaged", ((0, 5), (30, 0))) and "flipped exponent" in found.note
    refusal = cli(f"repair {MODEL} -o {OUT}")
    assert refusal.code == 1 and "--guess" in refusal.out and not Path(OUT).exists()
    outcome = cli(f"repair {MODEL} -o {OUT} --guess")
    assert outcome.code == 3 and "guessed at [30,0]" in outcome.out
    assert same_bits(load(OUT)["w"], weight.astype(dtype)).all()


@pytest.mark.parametrize("dtype", TYPES)
def test_garbage_is_located_and_a_guess_touches_nothing_else(dtype, weight, rng):
    save_file({"w": weight.astype(dtype)}, MODEL)
    overwrite(8192, rng.bytes(4096))
    assert "a run of garbage" in only_tensor(repair_cli.verify(MODEL)).note
    report = repair_cli.repair(MODEL, OUT, guess=True)
    changed = np.flatnonzero(np.fromfile(MODEL, "u1") != np.fromfile(OUT, "u1"))
    assert report.status == "approximate" and 8192 <= changed[0] < changed[-1] < 8192 + 4096
    assert sum(guess.values for guess in only_tensor(report).guesses) == (~same_bits(*map(w_of, (MODEL, OUT)))).sum()
    assert abs(w_of(OUT).astype(float)).max() < 0.2 and repair_cli.verify(OUT).status == "intact"


def w_of(path):
    return load(path)["w"]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("start", "sparsity"), [(8192, 0), (8192, 0.5), (9000, 0)])
def test_a_hole_is_located_and_has_no_guess(dtype, start, sparsity, weight, rng):
    save_file({"w": np.where(rng.random(weight.shape) < sparsity, 0, weight).astype(dtype)}, MODEL)
    overwrite(start, bytes(4096))
    assert "a hole of zeros" in only_tensor(repair_cli.verify(MODEL)).note
    report = repair_cli.repair(MODEL, OUT, guess=True)
    assert (report.status, report.written) == ("unrepairable", False)


def test_a_run_of_nan_does_not_become_a_hole(weight, cli):
    save_file({"w": weight.astype("f4")}, MODEL)
    overwrite(8192, b"\xff" * 4096)
    report = json.loads(cli(f"repair {MODEL} -o {OUT} --guess --json").out)
    assert report["status"] == "approximate" and sum(g["values"] for g in report["tensors"][0]["guesses"]) == 1024
    assert repair_cli.verify(OUT).status == "intact"


def test_the_neutral_value_of_a_gain_is_its_median_and_a_mask_keeps_its_fill():
    gain, mask = np.linspace(0.9, 1.1, 99, dtype="f4"), np.triu(np.full((8, 8), -np.inf, "f4"), 1)
    gain[49] = mask[5, 0] = np.nan
    save_file({"gain": gain, "mask": mask}, MODEL)
    assert repair_cli.repair(MODEL, OUT, guess=True).status == "approximate"
    assert load(OUT)["gain"][49] == pytest.approx(1) and (load(OUT)["mask"] == np.triu(mask, 1)).all()


def test_nothing_is_guessed_in_a_tensor_that_is_lost_or_exempt(weight):
    save_file({"w": weight * np.nan}, MODEL)
    assert repair_cli.repair(MODEL, OUT, guess=True).status == "unrepairable"
    save_file({"w": flipped(weight, 7)}, MODEL)
    assert repair_cli.repair(MODEL, OUT, guess=True, ignore="w").status == "intact"
    assert Path(OUT).read_bytes() == Path(MODEL).read_bytes()


def test_a_checksum_vouches_for_outliers_but_not_for_nan(weight):
    np.savez("model.npz", w=flipped(weight, 7), zero=np.zeros((4, 4)))
    assert repair_cli.verify("model.npz").status == "intact"
    np.savez("model.npz", w=np.where(weight > 0.06, np.nan, flipped(weight, 7)))
    found = only_tensor(repair_cli.verify("model.npz"))
    assert found.status == "damaged" and "saved so" in found.note
    assert repair_cli.repair("model.npz", "out.npz", guess=True).status == "approximate"
    assert repair_cli.verify("out.npz").status == "intact" and np.load("out.npz")["w"][0, 7] == flipped(weight, 7)[0, 7]


@pytest.mark.parametrize("kind", ["Q8_0", "Q4_1", "TQ2_0"])
def test_a_flipped_scale_in_gguf(kind, rng):
    values = rng.normal(0, 0.02, (40, 512)).astype("f4")
    gguf_models.save("model.gguf", {"w": values}, {"w": gguf_models.TYPES[kind]})
    clean, start = Path("model.gguf").read_bytes(), gguf.GGUFReader("model.gguf").tensors[0].data_offset
    assert repair_cli.verify("model.gguf").status == "intact"
    size, offsets = BLOCKS[kind]
    at = start + 70 * size + offsets[-1] + 1
    overwrite(at, bytes([clean[at] ^ 64]), "model.gguf")
    assert "block scale" in only_tensor(repair_cli.verify("model.gguf")).note
    assert repair_cli.repair("model.gguf", "out.gguf", guess=True).status == "approximate"
    assert Path("out.gguf").read_bytes() == clean


def test_block_sizes_are_those_of_the_format():
    assert all(gguf.GGML_QUANT_SIZES[gguf_models.TYPES[kind]][1] == size for kind, (size, _) in BLOCKS.items())


def test_big_endian_scales_raise_no_alarm(rng):
    blocks = gguf.quantize(rng.normal(0, 0.02, (40, 512)).astype("f4"), gguf_models.TYPES.Q8_0)
    scales = blocks.reshape(-1, 34)[:, :2]
    scales[:] = scales[:, ::-1].copy()
    writer = gguf.GGUFWriter("model.gguf", "llama", endianess=gguf.GGUFEndian.BIG)
    writer.add_tensor("w", blocks, raw_dtype=gguf_models.TYPES.Q8_0)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    assert repair_cli.verify("model.gguf").status == "intact"


@pytest.mark.parametrize("dtype", TYPES)
def test_what_clean_checkpoints_hold_comes_through_byte_for_byte(dtype, rng):
    rows, columns = np.indices((24, 4096))
    dense, lowest = rng.normal(0, 0.02, rows.shape), float(ml_dtypes.finfo(dtype).min)
    tensors = {
        "super weight": np.where(rows + columns, dense, 25),
        "padding row": np.where(rows == 1, 0, dense),
        "dead rows and column": np.where((rows % 7 == 3) | (columns == 0), 0, dense),
        "pruned block": np.where((rows // 4 == 2) & (columns > 1500) & (columns < 3700), 0, dense),
        "pruned strip": np.where((rows == 2) & (columns >= 1024) & (columns < 3072), 0, dense),
        "filter bank": np.where(abs(columns - rows**2 * 7) < 20, dense, 0),
        "fused bias": np.where(np.arange(6144) // 2048 == 1, 0, dense.ravel()[:6144]),
        "lowest mask": np.where(columns > 4090, lowest, dense),
        "biased mask": np.where(columns > 4090, -1e4, 0) + 100 * dense,
        "variance": np.append(rng.random(48), 1e4),
        "constant": np.array(-np.inf),
        "best": np.array(np.inf),
        "fill": np.array(lowest),
        "observer.min_val": np.full(4, np.inf),
        "final_logits_bias": np.zeros((1, 50)),
        "cls_token": np.zeros((1, 1, 50)),
    }
    save_file({name: values.astype(dtype) for name, values in tensors.items()}, MODEL)
    assert [t.name for t in repair_cli.verify(MODEL).tensors if t.status == "damaged"] == []
    assert repair_cli.repair(MODEL, OUT, guess=True).status == "intact"
    assert Path(OUT).read_bytes() == Path(MODEL).read_bytes()
