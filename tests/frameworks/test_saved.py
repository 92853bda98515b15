"""Checkpoints that the frameworks wrote; see zoo.py."""

import pytest

from tests.frameworks.round_trip import round_trip
from tests.frameworks.zoo import CASES, SAVED, small_data


@pytest.mark.parametrize("recorded", [False, True], ids=["inputs alone", "with digests"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_checkpoint(story, case, recorded):
    assert round_trip(story, case, SAVED, small_data()[0], recorded).status == case.verdict
