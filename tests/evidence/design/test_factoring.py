"""Factoring is the largest cost of a layer with many samples and few units."""

from unittest import mock

import numpy as np
import pytest

import repair_cli
from repair_cli.core import rowspace


@pytest.mark.parametrize("evidence", [{"design": "design.safetensors"}, {"inputs": "x.npy"}], ids=["design", "inputs"])
def test_a_repair_factors_the_inputs_once(story, evidence):
    story.train()
    story.corrupt()
    np.save("x.npy", story.x)
    with mock.patch.object(rowspace, "orthonormal", wraps=rowspace.orthonormal) as factoring:
        assert repair_cli.repair(story.broken, story.fixed, **evidence).status == "repaired"
    assert factoring.call_count == 1


def test_a_model_with_its_digests_is_verified_without_factoring(story):
    story.train()
    with mock.patch.object(rowspace, "orthonormal", side_effect=AssertionError):
        assert story.verify(story.model).status == "intact"
