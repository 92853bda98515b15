"""What the values alone show, and what they only seem to."""

from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.helpers import load

ROW, COLUMN = np.indices((16, 16))
MASKS = {
    "causal": np.where(COLUMN > ROW, -np.inf, 0),
    "for each head": np.where(COLUMN > ROW, -np.inf, 0) + np.zeros((1, 3, 1, 1)),
    "sliding window": np.where(abs(COLUMN - ROW) > 3, -np.inf, 0),
    "blocks": np.where(COLUMN // 4 != ROW // 4, -np.inf, 0),
    "padding": np.where(np.arange(16) > 12, -np.inf, 0),
    "with a position bias": np.where(COLUMN > ROW, -np.inf, 0.25 * (COLUMN - ROW)),
}


def verdict(tensors, **options):
    save_file(tensors, "model.safetensors")
    return repair_cli.verify("model.safetensors", **options)


@pytest.mark.parametrize("tensors", [{}, {"q.lora_A.weight": np.zeros(0, "f4"), "b": np.zeros((0, 3), "f4")}])
def test_a_model_without_weights_is_damaged(tensors, cli):
    save_file(tensors, "model.safetensors", {"format": "pt"})
    for command in ("verify model.safetensors", "repair model.safetensors -o fixed.safetensors --partial --guess"):
        outcome = cli(command)
        assert outcome.code == 1 and "holds no weights" in outcome.out
    assert not Path("fixed.safetensors").exists()
    assert "held no weights" in cli("protect model.safetensors -o parity").out


@pytest.mark.parametrize("dtype", ["f4", "f2", ml_dtypes.bfloat16])
@pytest.mark.parametrize("kind", MASKS)
def test_a_mask_passes_with_a_note(kind, dtype, monkeypatch):
    monkeypatch.setattr("repair_cli.formats.tensors.PIECE", 50)
    report = verdict({"attn.bias": MASKS[kind].astype(dtype)})
    assert (report.status, report.tensors[0].damaged_values) == ("intact", 0) and "mask" in report.tensors[0].note


def test_a_name_speaks_for_a_mask_too_small_to_show_a_pattern():
    assert verdict({"attn.masked_bias": np.array(-np.inf), "mask": np.array([0, -np.inf])}).status == "intact"


@pytest.mark.parametrize("name", ["weight", "attn.mask", "mask_decoder.weight"])
@pytest.mark.parametrize("where", [[15], [14, 15, 31], slice(100, 200)])
def test_minus_inf_among_weights_is_damage_under_any_name(name, where, rng):
    weight = rng.normal(size=(16, 16))
    weight.reshape(-1)[where] = -np.inf
    assert verdict({name: weight}).status == "damaged"


def test_other_strays_are_damage():
    for values in ([0, 0, -np.inf, 0], [1, -np.inf, -np.inf, 1], [-np.inf] * 4):
        assert verdict({"bias": np.array(values)}).status == "damaged"
    for stray in (np.nan, np.inf):
        assert verdict({"mask": np.where(ROW + COLUMN, MASKS["causal"], stray)}).status == "damaged"


@pytest.mark.parametrize(
    "name",
    [
        "base_model.model.q_proj.lora_B.default.weight",
        "embed_tokens.lora_embedding_A",
        "lora_unet_mid_block_to_q.lora_up.weight",
        "unet.attn1.to_q.lora.up.weight",
        "attn1.processor.to_q_lora.up.weight",
        "q_proj.lora_linear_layer.up.weight",
        "controlnet_down_blocks.0.weight",
        "optimizer.state.0.exp_avg_sq",
        "state.3.momentum_buffer",
        "optimizer/vars/2",
        "optimizer_weights/Adam/dense/kernel/m:0",
    ],
)
def test_a_matrix_that_starts_at_zero_passes_with_a_note(name):
    report = verdict({name: np.zeros((8, 4), "f4")})
    assert report.status == "intact" and "zero" in report.tensors[0].note


@pytest.mark.parametrize(
    "name", ["q.lora_A.weight", "q.lora_down.weight", "e.lora_embedding_B", "mlp.up.weight", "flora_b.weight"]
)
def test_any_other_zero_matrix_is_damage(name):
    assert verdict({name: np.zeros((8, 4), "f4")}).status == "damaged"


def test_only_one_kronecker_factor_starts_at_zero():
    zero = np.zeros((4, 4))
    assert verdict({"q.lokr_w1": zero, "q.lokr_w2_a": zero + 1}).status == "intact"
    assert verdict({"q.lokr_w1": zero, "q.lokr_w2": zero}).status == "damaged"


def test_a_trained_adapter_that_was_wiped_is_damaged_by_its_reference():
    save_file({"q.lora_B.weight": np.ones((8, 4))}, "good.safetensors")
    assert verdict({"q.lora_B.weight": np.zeros((8, 4))}, reference="good.safetensors").status == "damaged"


def test_ignore_exempts_just_the_tensors_that_it_names(cli):
    tensors = {"best.loss": np.array([np.inf]), "cache": np.zeros((2, 2))}
    assert verdict(tensors, ignore="best.*").status == "damaged"
    outcome = cli("verify model.safetensors --ignore best.* --ignore cache --ignore typo")
    assert outcome.code == 0 and "cache: ignored" in outcome.out and "typo matches no tensor" in outcome.out
    assert cli("verify model.safetensors --ignore * --fail-unchecked").code == 1
    Path("model.safetensors").write_bytes(Path("model.safetensors").read_bytes()[:-1])
    assert cli("verify model.safetensors --ignore *").code == 1


def test_ignore_lets_a_repair_through_but_overrules_no_evidence(story):
    story.train()
    save_file(load(story.model) | {"best": np.array([np.inf, 1])}, story.model)
    story.describe(story.x)
    story.corrupt(tensors=["weight"], noise="nan")
    assert story.repair().status == "unrepairable"
    assert story.verify(ignore=["*"]).status == "damaged"
    assert story.repair(ignore=["best"]).status == "repaired"
    story.describe(story.x, recorded=True)
    story.edit(lambda best: best.fill(np.nan), "best")
    assert story.verify(ignore=["best"]).status == "damaged"
    assert repair_cli.verify(story.broken, reference=story.model, ignore=["best"]).status == "damaged"


def test_nan_that_was_there_before_protect_is_mentioned_by_every_command(cli, rng):
    weight = rng.normal(size=(100, 100))
    weight[::7, ::5] = np.nan
    save_file({"weight": weight, "mask": MASKS["causal"]}, "model.safetensors")
    for command in ("protect model.safetensors -o parity", "verify model.safetensors --parity parity"):
        outcome = cli(command)
        assert outcome.code == 0 and "weight held NaN or Inf when it was protected" in outcome.out
        assert "mask" not in outcome.out.replace("mask    intact", "")
    Path("model.safetensors").write_bytes(Path("model.safetensors").read_bytes()[:-9])
    outcome = cli("repair model.safetensors --parity parity --in-place")
    assert outcome.code == 0 and "held NaN" in outcome.out
