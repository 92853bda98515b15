import re
import shutil

import numpy as np
import pytest

from repair_cli.cli import cli
from tests import recipes
from tests.frameworks.zoo import CASES, SAVED, small_data
from tests.helpers import ROOT


@pytest.mark.parametrize("section", [name for name, text in recipes.SECTIONS.items() if "```sh" in text])
def test_recipe(section):
    if section not in recipes.FRAMEWORKS:
        assert recipes.shell(recipes.block(section, "sh")) == 0
        return
    (case,) = (case for case in CASES if case.name == recipes.FRAMEWORKS[section])
    np.save("inputs.npy", small_data()[0])
    shutil.copy(case.model(SAVED), f"model{case.suffix}")
    if case.from_init:
        shutil.copy(case.init(SAVED), f"initial{case.suffix}")
    recipes.damage_and_follow(section)


def test_every_command_is_in_the_reference_and_every_link_leads_somewhere():
    assert all(f"model-repair {name} " in (ROOT / "docs/commands.md").read_text() for name in cli.commands)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
