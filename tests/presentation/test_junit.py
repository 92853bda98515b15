import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli

ODD = '<a b="c">&amp;]]>\x00\x1b\n\ufffe$x^$'


@pytest.fixture(autouse=True)
def _models():
    save_file({"w": np.ones((2, 2))}, "good")
    save_file({"w": np.ones((2, 2)), ODD: np.full(2, np.nan)}, "bad")


def read(path="report.xml"):
    """Every count agrees with the cases below it."""
    root = ElementTree.parse(path).getroot()
    for element in (root, *root):
        for count, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            assert int(element.get(count)) == len(list(element.iter(tag)))
    assert all({"name", "classname", "time"} <= case.attrib.keys() for case in root.iter("testcase"))
    return root


@pytest.mark.parametrize(
    ("arguments", "code", "failures", "errors"),
    [
        ("good", 0, 0, 0),
        ("good --fail-unchecked", 1, 2, 0),
        ("good --reference good", 0, 0, 0),
        (f"good --sha256 {'0' * 64}", 1, 1, 0),
        ("bad", 1, 2, 0),
        ("gone", 2, 0, 1),
        ("good gone", 2, 0, 1),
        ("bad gone good --json", 1, 2, 1),
    ],
)
def test_it_fails_exactly_when_the_command_does(arguments, code, failures, errors, cli):
    outcome = cli(f"verify {arguments} --junit report.xml")
    root = read()
    assert (outcome.code, int(root.get("failures")), int(root.get("errors"))) == (code, failures, errors)
    assert [suite.get("name") for suite in root] == arguments.partition(" --")[0].split()
    assert outcome.out == cli(f"verify {arguments}").out


def test_an_approximate_model_fails_as_its_exit_code_does(cli):
    cli("train --synthetic 20x300 -o m.h5 --design d.h5 --kind network --joint --width 400 --steps 100")
    cli("corrupt m.h5 -o b.h5 --fraction 0.1")
    cli("repair b.h5 --design d.h5 --in-place")
    assert cli("verify b.h5 --design d.h5 --junit report.xml").code == 3
    assert {failure.get("type") for failure in read().iter("failure")} == {"approximate"}


def test_names_are_text_and_unchecked_tensors_are_skipped():
    os.rename("bad", name := os.fsdecode(b"b\xff<d"))
    assert repair_cli.verify(name, junit="report.xml").status == "damaged"
    cases = {case.get("name"): case for case in read().iter("testcase")}
    assert "NaN" in cases['<a b="c">&amp;]]>\\x00\\x1b\\n\\ufffe$x^$'].find("failure").text
    assert cases["w"].find("skipped") is not None and cases["w"].get("classname") == "b\\udcff<d"


@pytest.mark.parametrize("paths", ["good", "good bad"])
def test_on_standard_output_it_displaces_the_report(paths, cli):
    outcome = cli(f"verify {paths} --junit -")
    assert len(ElementTree.fromstring(outcome.out)) == len(paths.split()) and "unchecked" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("good --junit good", "one of the inputs"),
        ("good bad --junit bad", "one of the inputs"),
        ("good --reference bad --junit bad", "one of the inputs"),
        ("good --junit good.sha256", "one of the inputs"),
        (". --junit notes.xml", "one of the inputs"),
        ("--junit bad good", "may be a model"),
        ("--junit model.safetensors.index.json good", "may be a model"),
        ("good --junit nowhere/report.xml", "does not exist"),
        ("good --junit .", "is a folder"),
        ("good --junit=", "needs the name"),
        ("good --junit --json", "looks like an option"),
        (f"good --junit {'x' * 300}", "choose another"),
        ("good --junit same.png --plot same.png", "two files"),
    ],
)
def test_a_target_is_refused_before_the_work(arguments, cause, refuses, monkeypatch):
    monkeypatch.setattr("repair_cli.evidence.inquiry.open_subject", None)
    Path("good.sha256").write_text("0" * 64)
    Path("notes.xml").write_text("<notes/>")
    Path("model.safetensors.index.json").write_text("{}")
    refuses(f"verify {arguments}", cause)


@pytest.mark.parametrize("options", ["--junit report.xml --plot damage.png", "--plot damage.svg"])
def test_what_an_earlier_run_left_in_the_folder_is_replaced(options, cli):
    os.rename("good", "model.safetensors")
    os.remove("bad")
    assert [cli(f"verify . {options}").code for _ in range(2)] == [0, 0]
