"""The YAML of docs/ci.md."""

import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import yaml

import repair_cli
from tests import recipes
from tests.frameworks.containers import SAVED
from tests.helpers import ROOT

SECTIONS = recipes.sections("ci.md")
SYSTEMS = ("GitHub Actions", "GitLab")
ADDRESS, COMMIT = "https://example.com/model-repair.git", "COMMIT"  # for the reader to replace


def filled_in(text):
    """With this repository and its last commit."""
    commit = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True).strip()
    address = ROOT.as_uri().replace("file://", "file://localhost", 1)  # older versions of pip want a host
    return text.replace(ADDRESS, address).replace(COMMIT, commit)


def job(system):
    """Its commands, and the file that it keeps even if one of them fails."""
    document = yaml.safe_load(recipes.blocks(SECTIONS[system], "yaml")[0])
    if system == "GitLab":
        found = document["verify-models"]
        assert found["artifacts"]["when"] == "always"
        return found["script"], Path(found["artifacts"]["reports"]["junit"])
    steps = document["jobs"]["verify-models"]["steps"]
    assert steps[-1]["if"] == "${{ !cancelled() }}"
    return [step["run"] for step in steps if "run" in step], Path(steps[-1]["with"]["path"])


def add_models():
    Path("models").mkdir()
    for name in ("linear.pt", "ridge.safetensors"):
        shutil.copy(SAVED / name, "models")


def damage_a_model():
    os.remove("models/ridge.safetensors")
    repair_cli.corrupt(SAVED / "ridge.safetensors", "models/ridge.safetensors", fraction=0.1, noise="nan")


def failures(report):
    return [case.get("name") for case in ElementTree.parse(report).iterfind(".//testcase[failure]")]
