"""The command that a report ends with is run as it is printed, and does what the report says."""

import hashlib
import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.presentation.shell import command_line
from tests.helpers import assert_restored, load, process

MODEL = "model.safetensors"
FLIPPED = 0.013 * 2.0**128  # a round number would pass for a mask's fill


@pytest.fixture
def follow(cli):
    """Runs a command that fails, and then the one that it prints. Returns the latter's arguments and outcome."""

    def run(*first):
        (line,) = (line for line in cli(*first).out.splitlines() if line.startswith("  model-repair "))
        arguments = shlex.split(line)[1:]
        return arguments, cli("", *arguments)

    return run


@pytest.fixture
def weights(rng):
    return {name: rng.normal(0, 0.02, (40, 300)).astype("f4") for name in "abc"}


def test_it_keeps_the_options_and_quotes_them(story, follow):
    story.train()
    story.corrupt()
    shutil.move(story.broken, name := "-it's a $model.safetensors")
    np.savetxt("my data.csv", np.column_stack([np.arange(20) % 7 + 0.5, story.x]), delimiter=",")
    options = ["--inputs", "my data.csv", "--y-key", "", "--drop", "0", "--no-header", "--ignore", "x*", "--jobs", "1"]
    arguments, outcome = follow("verify", *options, "--", name)
    assert arguments == ["repair", f"./{name}", *options, "-o", f"repaired-{name}"] and outcome.code == 0
    assert_restored(arguments[-1], story.model)
    assert follow("verify", *options, "--", name)[0][-1] == f"repaired2-{name}"


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_a_shell_reads_back_any_name():
    names = ["a b", "it's", "$(x) `y` *", "new\nline", "é模型", os.fsdecode(b"\xff"), "=x", ""]
    script = f"model-repair() {{ printf '%s\\0' \"$@\"; }}; {command_line(names)}"
    assert subprocess.check_output(["bash", "-c", script]).split(b"\0")[:-1] == list(map(os.fsencode, names))


def test_it_names_the_program_as_it_was_started_and_a_pipe_gets_no_command(weights):
    weights["a"][3, 3] = FLIPPED
    save_file(weights, MODEL)
    command = process("verify", MODEL, text=True).stdout.splitlines()[-2]
    assert " -m repair_cli repair " in command and subprocess.run(command, shell=True).returncode == 3
    step = json.loads(process("verify", "-", "--json", input=Path(MODEL).read_bytes()).stdout)["next_step"]
    assert not step["arguments"] and "to a file first" in step["advice"]


@pytest.mark.parametrize("given", ["m", "m/model.safetensors.index.json", "."])
def test_a_model_in_several_files_goes_to_a_folder(given, weights, follow, monkeypatch):
    Path("m").mkdir()
    weights["b"][3, 3] = FLIPPED
    for name, values in weights.items():
        save_file({name: values}, f"m/{name}.safetensors")
    index = {"weight_map": {name: f"{name}.safetensors" for name in weights}}
    Path("m/model.safetensors.index.json").write_text(json.dumps(index))
    monkeypatch.chdir("m" if given == "." else ".")
    arguments, outcome = follow("verify", given)
    assert outcome.code == 3 and abs(load(Path(arguments[-1], "b.safetensors"))["b"][3, 3]) < 1


@pytest.mark.parametrize("first", [f"verify {MODEL}", f"repair {MODEL} --in-place"])
@pytest.mark.parametrize(
    ("flip", "hole", "cut", "flags", "code"),
    [
        (True, False, False, ["--guess"], 3),
        (True, True, False, ["--partial", "--guess"], 1),
        (False, False, True, ["--partial"], 1),
        (True, False, True, ["--partial", "--guess"], 1),
    ],
)
def test_short_of_proof_it_offers_what_writes_a_file(first, flip, hole, cut, flags, code, weights, follow):
    weights["a"][3, 3] = FLIPPED if flip else 0.01
    weights["b"] *= not hole
    save_file(weights, MODEL)
    os.truncate(MODEL, os.path.getsize(MODEL) - 100 * cut)
    before = Path(MODEL).read_bytes()
    arguments, outcome = follow(first)
    assert arguments == ["repair", MODEL, *flags, "-o", f"repaired-{MODEL}"] and outcome.code == code
    assert abs(load(arguments[-1])["a"][3, 3]) < 1 and Path(MODEL).read_bytes() == before
    assert "  model-repair" not in outcome.out  # it does not go round in circles


@pytest.mark.parametrize(("surplus", "cause"), [(-1, "1 byte too short"), (-6, "probably lost"), (3, "probably added")])
def test_a_shift_is_named_and_gets_no_guess(surplus, cause, weights, cli):
    save_file(weights | {"b.bias": weights["b"][0, :30], "d": weights["a"] * 2}, MODEL)
    data = Path(MODEL).read_bytes()
    Path(MODEL).write_bytes(data[:70_000] + data[70_000 - surplus :])
    for command in (f"verify {MODEL}", f"repair {MODEL} -o fixed.safetensors"):
        out = cli(command).out
        assert cause in out and "next: no command can repair this" in out and "about byte 70,0" in out
        assert not any(wrong in out for wrong in ("bad memory", "bad disk", "--guess", "--ignore"))


def test_a_repeated_block_is_still_guessed_at(weights, follow):
    save_file(weights, MODEL)
    data = Path(MODEL).read_bytes()
    Path(MODEL).write_bytes(data[:70_000] + data[70_000 - 101 :])
    arguments, outcome = follow(f"verify {MODEL}")
    assert "--partial" not in arguments and outcome.code == 3 and Path(arguments[-1]).read_bytes() == data


def test_garbage_long_before_a_cut_is_no_shift(weights, rng, cli):
    save_file(weights, MODEL)
    data = Path(MODEL).read_bytes()
    Path(MODEL).write_bytes(data[:20_000] + rng.bytes(8000) + data[28_000:-1])
    out = cli(f"verify {MODEL}").out
    assert "bad disk" in out and "probably lost" not in out


def test_a_design_that_proves_a_part_offers_that(story, follow):
    story.train()
    story.edit(lambda weight: (weight[0].fill(np.nan), weight[1, :5].fill(9)))
    arguments, outcome = follow("repair broken.safetensors --design design.safetensors -o fixed.safetensors")
    assert arguments[-3:] == ["--partial", "-o", story.fixed] and outcome.code == 1
    assert np.allclose(load(story.fixed)["weight"][1], load(story.model)["weight"][1], atol=1e-6)


@pytest.mark.parametrize(("replaced", "is_doubted"), [(3, True), (1, False)])
def test_a_design_that_fits_nothing_is_doubted(replaced, is_doubted, rng):
    np.savez("data.npz", X=rng.normal(size=(10, 100)), y=np.arange(10) % 3)
    repair_cli.train("data.npz", MODEL, design="design")
    weight = load(MODEL)["weight"].copy()
    weight[:replaced] = rng.normal(0, weight.std(), (replaced, 100))
    save_file({"weight": weight}, MODEL)
    report = repair_cli.verify(MODEL, design="design")
    assert report.exit_code == 1 and report.next_step.advice.startswith("check that design is") == is_doubted


@pytest.mark.parametrize("evidence", ["--inputs x.npy", "--design design.safetensors"])
@pytest.mark.parametrize(("start", "samples", "advice"), [(0.05, 20, "--init FILE"), (0, 19, "the complete inputs")])
def test_inputs_or_a_start_that_do_not_fit_are_the_first_thing_to_change(evidence, start, samples, advice, story, cli):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(20, 300))
    weight = 0.02 * rng.normal(size=(6, 20)) @ x + start * rng.uniform(-1, 1, (6, 300))
    save_file({"weight": weight.astype("f4")}, MODEL)
    story.describe(x[:samples])
    out = cli(f"repair {MODEL} {evidence} -o fixed.safetensors").out
    (step,) = (line for line in out.splitlines() if line.startswith("next: "))
    assert advice in step.partition("Otherwise")[0] and ("design" in out) == ("design" in evidence)


def test_a_repair_from_the_inputs_says_that_it_is_rounded(story, cli):
    story.train()
    story.corrupt()
    np.save("x.npy", story.x)
    assert cli(f"repair {story.broken} --inputs x.npy -o {story.fixed}").out.endswith("repaired: to within rounding\n")


def test_a_repair_that_fails_only_under_strict_is_not_called_lost(story):
    story.train()
    story.corrupt()
    repair_cli.repair(story.broken, story.fixed, design=story.design)
    report = repair_cli.verify(story.fixed, design=story.design, strict=True)
    assert report.exit_code == 1 and report.next_step.advice.startswith("it passes without --strict")


def test_parity_that_was_passed_over_is_offered(story, follow):
    story.train()
    repair_cli.protect(story.model, f"{story.broken}.parity", overhead=100)
    shutil.copy(story.model, story.broken)
    with open(story.broken, "r+b") as file:
        file.seek(-1200, os.SEEK_END)
        file.write(b"\xff" * 1200)
    arguments, outcome = follow("verify broken.safetensors --design design.safetensors")
    assert outcome.code == 0 and Path(arguments[-1]).read_bytes() == Path(story.model).read_bytes()


def test_an_unchecked_model_is_led_to_parity(weights, follow, cli):
    save_file(weights, MODEL)
    assert follow(f"verify {MODEL} --fail-unchecked")[0] == ["protect", MODEL]
    outcome = cli(f"verify {MODEL} --fail-unchecked")
    assert outcome.code == 0 and "next" not in outcome.out


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("", "no command can repair this; fetch the file again"),
        ("--sha256 {digest}", "no command can repair this; fetch the file again"),
        ("--reference clean.safetensors", "use the clean copy, clean.safetensors"),
    ],
)
def test_when_nothing_can_help_it_says_so(options, advice, weights, cli):
    save_file(weights, "clean.safetensors")
    save_file(weights | {"b": np.zeros_like(weights["b"])}, MODEL)
    digest = hashlib.sha256(Path("clean.safetensors").read_bytes()).hexdigest()
    lines = cli(f"verify {MODEL} {options.format(digest=digest)}").out.splitlines()
    assert lines[-2].startswith(f"next: {advice}") and lines[-1].startswith("damaged")
    assert ("--ignore" in lines[-2]) == (not options)
