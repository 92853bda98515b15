import re
import shutil
import zipfile
from pathlib import Path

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


def test_the_readme_opens_with_what_the_commands_print(cli):
    original = (SAVED / "state.pt").read_bytes()
    with zipfile.ZipFile(SAVED / "state.pt") as archive:
        first_weight = original.index(archive.read("state/data/0"))
    broken = bytearray(original)
    broken[first_weight + 3] ^= 0x40  # the top exponent bit of a float32
    Path("model.pt").write_bytes(broken)
    for (command, shown), code in zip(recipes.transcript("README.md")[:2], (1, 0), strict=True):
        outcome = cli(command)
        assert (outcome.out.strip(), outcome.code) == (shown, code)
    assert Path("repaired-model.pt").read_bytes() == original


def test_every_command_is_in_the_reference():
    assert all(f"model-repair {name} " in (ROOT / "docs/commands.md").read_text() for name in cli.commands)


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
