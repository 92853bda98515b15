"""What cannot be proven is never called intact or repaired, and is not written."""

import numpy as np
import pytest
from safetensors.numpy import save_file

from repair_cli import options
from repair_cli.core.solvers import highs
from tests.helpers import load, relative_error, same_bits


@pytest.mark.parametrize("solver", options.SOLVERS)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_past_the_threshold(story, solver, dtype):
    story.train(dtype=dtype)
    story.corrupt(0.96)
    assert "past the limit" in story.is_refused(solver=solver)


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("samples", [30, 60])
def test_no_redundancy(story, samples, recorded, rng):
    (outlook,) = story.train(rng.normal(size=(samples, 30))).tensors
    assert outlook.repair == "none" and "protect" in outlook.note
    assert story.verify(story.model).status == "intact"
    story.describe(story.x, recorded=recorded)
    story.corrupt(0.05)
    assert "protect" in story.is_refused()


@pytest.mark.parametrize("fraction", [0, 0.2])
def test_the_wrong_design(story, fraction, rng):
    story.train()
    story.corrupt(fraction)
    story.describe(np.vstack([story.x[1:], rng.normal(size=(1, 300))]))
    assert "other inputs" in story.is_refused()


def test_a_design_for_other_responses_on_the_same_inputs(story, rng):
    story.train()
    story.corrupt(0.2)
    story.train(y=rng.normal(size=(20, 4)))
    assert "not those that the design recorded" in story.is_refused()


@pytest.mark.parametrize("dtype", options.DTYPES)
@pytest.mark.parametrize("factor", [0, -1, 2, 1.05, "swap"])
def test_a_unit_zeroed_scaled_or_swapped(story, factor, dtype):
    def change(weight):
        weight[:2] = weight[[1, 0]] if factor == "swap" else weight[:2].astype(float) * [[factor], [1]]

    story.train(dtype=dtype)
    story.edit(change)
    assert story.is_refused()


@pytest.mark.parametrize("kept", [0, 10])
def test_zeros_are_suspect_without_check_numbers(story, kept):
    story.train()
    story.describe(story.x)
    story.edit(lambda weight: weight[1, kept:].fill(0))
    assert "zeros" in story.is_refused()


def test_a_pruned_model_is_not_filled_in(story):
    story.train()
    story.describe(story.x)
    story.edit(lambda weight: np.putmask(weight, np.abs(weight) < np.quantile(np.abs(weight), 0.3), 0))
    assert "pruned" in story.is_refused()


@pytest.mark.parametrize("recorded", [True, False])
def test_a_weight_that_nothing_can_check(story, recorded, rng):
    story.train(np.vstack([rng.normal(size=(19, 300)), np.eye(300)[:1]]))
    story.describe(story.x, recorded=recorded)
    story.edit(lambda weight: weight[:, 0].fill(5))
    assert "too few others can check them" in story.is_refused()


@pytest.mark.parametrize("dtype", ["float16", "float32"])
@pytest.mark.parametrize("steps", [1.5, 4, 2000])
def test_a_base_model_nudged_in_every_weight_is_not_repaired_back_to_the_base(story, dtype, steps, rng):
    base = rng.normal(0, 0.05, (4, 1000)).astype(dtype)
    nudge = rng.normal(0, steps * 0.05 * max(np.finfo(dtype).eps, 1e-4), base.shape)
    save_file({"weight": base}, "base.safetensors")
    save_file({"weight": (base + nudge).astype(dtype)}, story.broken)
    story.describe(rng.normal(size=(20, 1000)), init="base.safetensors")
    assert "Adam" in story.is_refused()


def test_partial_repairs_the_proven_units_and_leaves_the_others_as_they_came(story, rng):
    def damage(weight):
        weight[:, ::5] += 1
        weight[::2] = rng.normal(size=(20, 300))
        weight[0, 3] = np.nan

    story.train(y=rng.normal(size=(20, 40)))
    story.edit(damage)
    assert "not tried" in story.is_refused()
    report = story.repair(partial=True)
    assert (report.status, report.written, report.tensors[0].unrepaired_units) == ("unrepairable", True, 20)
    original, broken, fixed = (load(path)["weight"] for path in (story.model, story.broken, story.fixed))
    assert same_bits(fixed[::2], broken[::2]).all() and relative_error(fixed[1::2], original[1::2]) < 3e-7


@pytest.mark.parametrize("recorded", [True, False])
def test_a_hopeless_layer_costs_a_few_linear_programs(story, recorded, rng, monkeypatch):
    story.train(y=rng.normal(size=(20, 3000)))
    story.describe(story.x, recorded=recorded)
    story.corrupt(0.98)
    story.solutions.are_reused = False
    calls, solve = [], highs._median_regression
    monkeypatch.setattr(highs, "_median_regression", lambda *unit: calls.append(1) or solve(*unit))
    assert story.repair().tensors[0].unrepaired_units == 3000
    assert 0 < len(calls) <= 16


def test_a_layer_behind_an_unrepairable_one_is_not_repaired(story, rng):
    story.train(kind="network", widths=[100], steps=20)
    tensors = load(story.model)
    tensors["layers.0.weight"][0] = rng.normal(size=300)
    tensors["layers.1.weight"][0, 0] = 9
    save_file(tensors, story.broken)
    assert "come through layers.0.weight" in story.is_refused()
