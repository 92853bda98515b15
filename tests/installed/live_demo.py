"""`make demo`. It trains a network of full size, and so is too slow for `make test`."""

import re
import subprocess
import sys

from tests import recipes
from tests.helpers import ROOT


def test_the_demo_shows_each_way_to_repair():
    command = [sys.executable, ROOT / "sample_data/demo.py", "demo"]
    told = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert re.findall(r"^\d\. With (.*)", told, re.MULTILINE) == ["nothing prepared", "the training inputs", "parity"]
    accuracy = {name: int(share) for name, share in re.findall(r"Test accuracy of (\w+)\.\w+: (\d+)%", told)}
    assert accuracy.pop("broken") < 50
    assert accuracy == {"model": 100, "unflipped": 100, "fixed": 100, "copy": 100}
    assert told.count(" equals model.") == 2
    command_in_readme, shown = recipes.transcript("README.md")[-1]
    assert f"$ model-repair {command_in_readme}\n{shown}\n" in told
