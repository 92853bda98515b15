"""The code blocks of docs/recipes.md."""

import os
import re
import subprocess
import sys
from pathlib import Path

import repair_cli
from tests.helpers import ROOT, load, relative_error

SECTIONS = dict(part.split("\n", 1) for part in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:])
FRAMEWORKS = {"PyTorch": "mlp", "Keras 3": "keras", "scikit-learn": "svc"}  # the saved checkpoint like each one's


def block(section, language):
    return re.search(f"```{language}\n(.*?)```", SECTIONS[section], re.DOTALL)[1]


def run_shell(section):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-eo", "pipefail", "-c", block(section, "sh")], env=os.environ | {"PATH": path}, check=True)


def damage_and_follow(section):
    """Damage the model that the section's training left, and follow its commands."""
    (model,) = Path().glob("model.*")
    original = model.rename(f"original-{model.name}")
    repair_cli.corrupt(original, model, fraction=0.2)
    run_shell(section)
    fixed, truth = load(model.name.replace("model", "fixed")), load(original)
    first = re.search(r"--layer ([^,]+)", block(section, "sh"))[1]
    assert relative_error(fixed[first], truth[first]) < 1e-5
