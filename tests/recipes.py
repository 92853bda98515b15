"""The code blocks of the README and the docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import repair_cli
from tests.helpers import ROOT, load, relative_error


def sections(page):
    return dict(part.split("\n", 1) for part in (ROOT / "docs" / page).read_text().split("\n## ")[1:])


PROGRAMS = Path(sys.executable).parent
SECTIONS = sections("recipes.md")
FRAMEWORKS = {"PyTorch": "mlp", "Keras 3": "keras", "scikit-learn": "svc"}  # the saved checkpoint like each one's


def blocks(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def block(section, language):
    return blocks(SECTIONS[section], language)[0]


def transcript(page):
    """Each command that a page shows at a prompt, less the program's name, with the output that it shows."""
    text = "".join(blocks((ROOT / page).read_text(), "console"))
    steps = (step.split("\n", 1) for step in text.split("$ model-repair ")[1:])
    return [(command, output.strip()) for command, output in steps]


def shell(script, programs=PROGRAMS, **variables):
    """The exit code of the first command that fails. `programs` is the folder that holds model-repair."""
    environment = os.environ | variables | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run(["bash", "-eo", "pipefail", "-c", script], env=environment).returncode


def damage_and_follow(section):
    """Damage the model that the section's training left, and follow its commands."""
    (model,) = Path().glob("model.*")
    original = model.rename(f"original-{model.name}")
    repair_cli.corrupt(original, model, fraction=0.2)
    assert shell(block(section, "sh")) == 0
    fixed, truth = load(model.name.replace("model", "fixed")), load(original)
    first = re.search(r"--layer ([^,]+)", block(section, "sh"))[1]
    assert relative_error(fixed[first], truth[first]) < 1e-5
