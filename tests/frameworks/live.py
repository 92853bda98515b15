"""Train on all of SRBCT in each framework, repair, and load the result back. `make frameworks` runs this."""

import os
import subprocess
import sys

import pytest

from tests import recipes
from tests.frameworks.round_trip import round_trip
from tests.frameworks.zoo import CASES
from tests.helpers import ROOT, srbct


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_framework_loads_the_repair_and_predicts_the_same(story, case, tmp_path):
    data = srbct()
    predict = case.build(case, tmp_path, data["X"], data["y"])
    for recorded in (False, True):
        assert round_trip(story, case, tmp_path, data["X"], recorded).status == case.verdict
        if case.verdict != "unrepairable":
            for inputs in (data["X"], data["X_test"]):
                original = predict(story.model, inputs)
                assert (predict(story.fixed, inputs) == original).all()
                assert (predict(story.broken, inputs) != original).any()


@pytest.mark.parametrize("section", recipes.FRAMEWORKS)
def test_recipe(section):
    given = "from tests.helpers import srbct; X, y = srbct()['X'], srbct()['y']\n"
    environment = os.environ | {"KERAS_BACKEND": "torch", "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", given + recipes.block(section, "python")], env=environment, check=True)
    recipes.damage_and_follow(section)
