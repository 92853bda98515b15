import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli import options
from repair_cli.formats import tensors
from tests.helpers import load, same_bits


@pytest.fixture
def damage(story, monkeypatch):
    monkeypatch.setattr(tensors, "PIECE", 150)  # so that a tensor takes many pieces, and parts of rows
    save_file({"a": np.full((100, 200), 3, "f4"), "b": np.ones(50, "f2"), "count": np.arange(9)}, story.model)

    def run(**settings):
        return story.corrupt(0.25, **settings), load(story.broken)

    return run


@pytest.mark.parametrize("noise", options.NOISES)
def test_the_report_counts_what_changed(story, damage, noise):
    report, broken = damage(noise=noise)
    changed = {name: (~same_bits(broken[name], values)).sum() for name, values in load(story.model).items()}
    assert changed == {"count": 0} | {tensor.name: tensor.changed_values for tensor in report.tensors}
    assert changed["a"] == pytest.approx(5000, rel=0.05)


@pytest.mark.parametrize(
    ("noise", "quartiles"),
    [("normal", [6.65, 8, 9.35]), ("cauchy", [6, 8, 10]), ("replace", [3.65, 5, 6.35]), ("zero", [0] * 3)],
)
def test_the_distribution_of_the_noise(damage, noise, quartiles):
    values = damage(noise=noise, mean=5, scale=2)[1]["a"]
    assert np.quantile(values[values != 3], [0.25, 0.5, 0.75]) == pytest.approx(quartiles, abs=0.2)


def test_a_bit_flip_flips_any_one_bit(damage):
    flips = damage(noise="bitflip")[1]["a"].view("u4") ^ np.float32(3).view("u4")
    assert set(flips.ravel().tolist()) == {0, *(1 << bit for bit in range(32))}


def test_a_burst_is_one_run(damage):
    hit = np.flatnonzero(damage(noise="burst")[1]["a"].view("u4") != np.float32(3).view("u4"))
    assert len(hit) == hit[-1] - hit[0] + 1 == 5000


def test_the_seed_alone_decides_the_damage(story, damage):
    first = damage(seed=1)[1]
    repair_cli.corrupt(story.model, "other.h5", fraction=0.25, seed=1, tensors=["[a]*"])
    assert (load("other.h5")["a"] == first["a"]).all() and (load("other.h5")["b"] == 1).all()
    assert (damage(seed=2)[1]["a"] != first["a"]).any()
