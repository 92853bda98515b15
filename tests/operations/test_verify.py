import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from tests.helpers import load


def statuses(report):
    return {tensor.name: tensor.status for tensor in report.tensors}


@pytest.mark.parametrize(("value", "status"), [(np.nan, "damaged"), (np.inf, "damaged"), (0, "damaged"), (5, "intact")])
def test_alone_it_sees_only_nan_inf_and_zero_matrices_and_says_so(value, status):
    save_file({"weight": np.full((3, 3), value, "f4"), "bias": np.zeros(3, "f4")}, "model.safetensors")
    report = repair_cli.verify("model.safetensors")
    assert (report.status, report.bit_identical, statuses(report)["bias"]) == (status, None, "unchecked")
    assert "only the structure" in report.notes[0]


def test_one_step_is_rounding_unless_strict(story):
    story.train()
    story.edit(lambda weight: np.put(weight, 0, np.nextafter(weight[0, 0], np.float32(1))))
    for evidence in ({"design": story.design}, {"reference": story.model}):
        report = repair_cli.verify(story.broken, **evidence)
        assert (report.status, report.bit_identical) == ("intact", False)
        assert repair_cli.verify(story.broken, strict=True, **evidence).status == "damaged"
        assert repair_cli.verify(story.model, strict=True, **evidence).status == "intact"


def test_one_slightly_wrong_value_is_found_and_located(story):
    story.train()
    story.edit(lambda weight: np.put(weight, 607, weight[2, 7] + 1e-4 * weight.std()))
    for report in (story.verify(), repair_cli.verify(story.broken, reference=story.model)):
        assert (report.status, report.tensors[0].damaged_values, report.tensors[0].positions) == (
            "damaged",
            1,
            ((2, 7),),
        )
    assert story.verify().repairable


@pytest.mark.parametrize("blocked", [-np.inf, -1e9])
def test_a_mask_is_vouched_for_by_a_digest_or_a_reference_and_hides_no_damage(story, blocked):
    story.train()
    save_file(load(story.model) | {"mask": np.triu(np.full((40, 40), blocked, "f4"), 1)}, story.model)
    story.describe(story.x)
    assert statuses(story.verify(story.model))["mask"] == "unchecked"
    assert story.verify(story.model, reference=story.model).status == "intact"
    story.describe(story.x, recorded=True)
    story.corrupt(tensors=["weight"])
    story.comes_back()
    story.edit(lambda mask: np.put(mask, 40, 0.5), "mask")
    assert story.verify().status == repair_cli.verify(story.broken, reference=story.model).status == "damaged"


def test_a_reference_finds_what_a_design_without_check_numbers_cannot(story):
    story.train()
    story.describe(story.x)
    story.edit(lambda weight: np.negative(weight, out=weight))
    assert story.verify().status == "intact"  # the documented blind spot
    report = story.verify(reference=story.model)
    assert (report.status, report.repairable) == ("damaged", False)


def test_a_small_unit_beside_a_large_one_is_compared_at_its_own_scale(story, rng):
    save_file({"weight": (rng.normal(size=(2, 300)) * [[1e6], [1]]).astype("f4")}, story.model)
    story.edit(lambda weight: np.put(weight, 400, weight[1, 100] + 0.1))
    assert repair_cli.verify(story.broken, reference=story.model).status == "damaged"


def test_integers_must_equal_the_reference_exactly(story):
    save_file({"weight": np.array([2**60, 5])}, story.model)
    story.edit(lambda values: np.put(values, 0, 2**60 + 1))
    assert repair_cli.verify(story.broken, reference=story.model).status == "damaged"


@pytest.mark.parametrize(("fraction", "status"), [(0, "intact"), (0.3, "damaged"), (1, "damaged")])
def test_parity_vouches_for_a_mask_but_not_for_a_layer_that_was_protected_too_late(story, fraction, status):
    story.train()
    save_file(load(story.model) | {"mask": np.array([0, -np.inf])}, story.model)
    story.describe(story.x)
    story.corrupt(fraction, tensors=["weight"])
    repair_cli.protect(story.broken, "parity")
    assert statuses(story.verify(parity="parity")) == {"weight": status, "mask": "intact"}
