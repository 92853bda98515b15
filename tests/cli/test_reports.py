"""The default report fits a screen and speaks the user's language. --verbose and JSON leave nothing out."""

import inspect
import io
import re
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.cli import cli as group
from repair_cli.cli.reports.page import Page
from repair_cli.evidence.design import explanations
from repair_cli.formats.data import DataKeywords

TERMS = re.compile(r"row space|n/p|n >= p|leverage|\bstage|highs|drift|codeword|\bunits?\b|check numbers|\brms\b")
SCREEN = 24  # lines


def many_tensors(rng, damaged):
    tensors = {f"layers.{number}.weight": rng.normal(size=(4, 8)).astype("f4") for number in range(700)}
    for number in damaged:
        tensors[f"layers.{number}.weight"].flat[number % 32] = np.nan
    return tensors


@pytest.mark.parametrize(
    ("damaged", "count"), [([5, 600], "698 more tensors are unchecked"), (range(700), "690 more tensors are damaged")]
)
def test_700_tensors_fit_a_screen(damaged, count, cli, rng):
    save_file(many_tensors(rng, damaged), "model.safetensors")
    out = cli("verify model.safetensors").out
    assert len(out.splitlines()) < SCREEN and count in out and out.count("model-repair ") == 1
    assert len(re.findall(r"^layers\S+ +damaged", out, re.MULTILINE)) == min(len(damaged), 10)
    everything = cli("verify model.safetensors -v").out
    assert all(f"layers.{number}.weight " in everything for number in range(700))
    assert everything.count("NaN or Inf that") == len(damaged)
    assert len(cli("verify model.safetensors --json").json["tensors"]) == 700


def test_guesses_are_counted_and_listed_in_full_on_request(cli, rng):
    save_file(many_tensors(rng, range(40)), "model.safetensors")
    command = "repair model.safetensors -o fixed.safetensors --guess"
    assert "and 30 more guesses" in cli(command).out and cli(f"{command} -v").out.count("guessed at") == 40


def test_a_caveat_is_not_crowded_out_by_damage(cli, rng):
    caveats = {"q.lora_B.weight": np.zeros((4, 4), "f4"), "cache": np.full(3, np.nan, "f4")}
    save_file(many_tensors(rng, range(700)) | caveats, "model.safetensors")
    out = cli("verify model.safetensors --ignore cache").out
    assert all(caveat in out for caveat in ("if this one was trained", "cache: ignored", "no checksum was found"))


def test_a_folder_of_many_files_fits_a_screen(cli):
    Path("m").mkdir()
    for number in range(60):
        save_file({"w": np.ones((2, 2))}, f"m/{number}.safetensors")
    Path("m/SHA256SUMS").write_text("".join(f"{'0' * 64}  {number}.safetensors\n" for number in range(60)))
    assert "(and 59 more like it)" in (out := cli("verify m").out) and len(out.splitlines()) < SCREEN
    assert cli("verify m -v").out.count("does not have the SHA-256") == 60


def test_of_many_paths_those_that_pass_alike_are_counted(cli):
    paths = [f"{number}.safetensors" for number in range(20)]
    for path in paths:
        save_file({"w": np.full(2, np.nan if path == paths[9] else 1.0)}, path)
    lines = cli("verify", *paths).out.splitlines()
    assert [line[:-1] for line in lines if line.endswith(":")] == [*paths[:2], paths[9]]
    assert lines[-1] == "20 paths: 1 damaged (9.safetensors); 19 with no damage found, but with unchecked values"
    assert sum(line.endswith(":") for line in cli("verify -v", *paths).out.splitlines()) == 20


def test_the_terms_of_the_method_appear_only_under_verbose(cli, story):
    story.train()
    story.corrupt()
    repair = "repair broken.safetensors --design design.safetensors -o fixed.safetensors"
    commands = [
        repair,
        "verify broken.safetensors --design design.safetensors",
        "design data.npz -o other.safetensors --model model.safetensors",
        "harden model.safetensors data.npz -o hard.safetensors --design other.safetensors",
        "train --synthetic 40x30 -o new.h5 --design new-design.h5",
        "protect model.safetensors",
    ]
    for outcome in map(cli, commands):
        assert outcome.code < 2 and not TERMS.search(outcome.out + outcome.err), outcome
    assert "by stage: fast 4" in cli(f"{repair} -v").out


def test_no_explanation_uses_a_term_of_the_method():
    values = [value for name, value in vars(explanations).items() if name.isupper()]
    texts = [str(text) for value in values for text in (value.values() if isinstance(value, dict) else [value])]
    texts += [explanations.of_left_out(5, 1), explanations.of_units(dict.fromkeys(explanations.State, 2))]
    assert len(texts) > 30 and [text for text in texts if TERMS.search(text)] == []


def test_a_narrow_terminal_cuts_no_name_and_breaks_no_word(monkeypatch):
    monkeypatch.setattr("repair_cli.cli.terminal.columns", lambda stream: 30)
    stream, name = io.StringIO(), "a.name.that.leaves.no.room"
    page = Page(stream)
    page.table(("tensor", "status"), [("short", "intact"), (name, "damaged")])
    page.line("a remark that is too long for --fail-unchecked")
    expected = ["tensor  status", "short   intact", name, "        damaged", "a remark that is too long for"]
    assert stream.getvalue().splitlines() == [*expected, "  --fail-unchecked"]


def test_a_terminal_sets_the_parts_apart_and_a_log_does_not(cli, rng, monkeypatch):
    save_file(many_tensors(rng, [5]), "model.safetensors")
    assert "\n\n" not in cli("verify model.safetensors").out
    monkeypatch.setattr("repair_cli.cli.terminal.columns", lambda stream: 80)
    table, remarks, step = cli("verify model.safetensors").out.split("\n\n")
    assert table.startswith("tensor") and remarks.startswith("layers.5.weight: ") and step.startswith("next: ")


def test_repair_says_where_it_wrote_and_only_if_it_did(cli, rng):
    save_file(many_tensors(rng, [5]), "model.safetensors")
    assert "written to" not in cli("repair model.safetensors -o fixed.safetensors").out
    assert "written to fixed.safetensors\n" in cli("repair model.safetensors -o fixed.safetensors --guess").out
    assert "written to model.safetensors\n" in cli("repair model.safetensors --in-place --guess").out


def test_help_lists_the_commands_in_the_order_of_use(cli):
    listed = re.findall(r"^  (\w+)  ", cli("--help").out.partition("Commands:")[2], re.MULTILINE)
    assert listed[:3] == ["verify", "repair", "protect"] and listed == list(group.commands)


@pytest.mark.parametrize("name", [name for name in repair_cli.__all__ if name.islower()])
def test_python_takes_every_option_but_those_for_printing(name):
    keywords = {*inspect.signature(getattr(repair_cli, name)).parameters, *DataKeywords.__annotations__}
    options = {parameter.name for parameter in group.commands[name].params}
    assert options - keywords <= {"as_json", "verbose", "positions", "models"}


def test_a_remark_that_tensors_share_is_said_of_each(cli):
    save_file({name: np.zeros((40, 40), "f4") for name in "ab"}, "m.safetensors")
    assert "each of a, b: the whole matrix is zero" in cli("verify m.safetensors").out
