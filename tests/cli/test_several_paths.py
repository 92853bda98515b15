import json

import numpy as np
import pytest
from safetensors.numpy import save_file


@pytest.fixture(autouse=True)
def _models(rng):
    values = rng.normal(size=(4, 50))
    save_file({"w": values}, "good")
    save_file({"w": values * np.nan}, "bad")


@pytest.mark.parametrize(
    ("paths", "code"), [("good good", 0), ("bad good", 1), ("good gone", 2), ("gone bad", 1), ("bad gone", 1)]
)
def test_the_worst_decides_and_damage_is_the_worst(paths, code, cli):
    outcome = cli(f"verify {paths}")
    assert outcome.code == code
    assert [line[:-1] for line in outcome.out.splitlines() if line.endswith(":")] == paths.split()


def test_json_is_one_object_a_line(cli):
    outcome = cli("verify good gone bad --reference good --json")
    found = [(line["path"], line["status"]) for line in map(json.loads, outcome.out.splitlines())]
    assert found == [("good", "intact"), ("gone", "error"), ("bad", "damaged")]
    assert outcome.err.count("\n") == 1 and "gone does not exist" in outcome.err


def test_standard_input_serves_one_path(refuses):
    refuses("verify - -", "standard input")
    refuses("verify good bad --reference -", "only once")
