"""docs/method.md and the code number the conditions of the proof alike."""

import inspect
import re
from pathlib import Path

from repair_cli.core import checks
from repair_cli.core.proof import conditions


def test_the_documented_conditions_are_those_in_the_code():
    method = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    documented = re.findall(r"^(\d+)\. \*\*.+\*\* \(`(?:checks\.)?(\w+)`\)", method, re.MULTILINE)
    functions = [
        f for _, f in inspect.getmembers(conditions, inspect.isfunction) if f.__module__ == conditions.__name__
    ]
    public = [f for f in [*functions, checks.matches] if not f.__name__.startswith("_")]
    in_code = [(re.match(r"Condition (\d+)", f.__doc__)[1], f.__name__) for f in public]
    assert documented == sorted(in_code)
