import numpy as np
import pytest

from repair_cli.simulation.results import Point, half_way
from repair_cli.simulation.run import simulate


def test_the_half_way_points_of_a_linear_model(cli):
    outcome = cli("simulate linear --features 204 --trials 12 --json --jobs 1")
    found = {curve["solver"]: curve["half_way"] for curve in outcome.json["curves"]}
    assert found["highs"] == pytest.approx(0.412, abs=0.03) and 0.58 < found["auto"] < 1 - 50 / 204
    for point in outcome.json["points"]:
        assert (point["samples"], point["features"], point["trials"]) == (50, 204, 12)
        assert point["success"] <= point["coefficient_success"] and 0 < point["fraction"] < 1


@pytest.mark.parametrize(
    ("experiment", "picture", "start"),
    [
        ("linear", "a.png", b"\x89PNG"),
        ("mean-shift", "a.svg", b"<?xml"),
        ("random-features", "a.png", b"\x89PNG"),
        ("network", "a.png", b"\x89PNG"),
    ],
)
def test_each_experiment_succeeds_under_light_damage_and_fails_under_heavy(experiment, picture, start, tmp_path):
    settings = {"samples": 6, "features": [100], "fractions": [0.1, 0.99], "trials": 1, "jobs": 1}
    for point in simulate(experiment, **settings, plot=picture).points:
        if point.variant == "joint":
            assert (max(point.squared_errors) < 1e-5) == (point.fraction == 0.1)
        else:
            assert point.success == (point.fraction == 0.1)
    assert (tmp_path / picture).read_bytes().startswith(start)


def test_results_depend_on_the_seed_alone():
    settings = {"samples": 10, "features": [60], "trials": 4, "solvers": ["highs"]}
    first = simulate("linear", **settings, jobs=1)
    assert first == simulate("linear", **settings, jobs=2)
    assert first.points != simulate("linear", **settings, jobs=1, seed=1).points


def test_the_table_gives_the_uncertainty(cli):
    assert " +- 0.0" in cli("simulate linear --samples 10 --features 60 --trials 3 --jobs 1").out


def test_a_missing_extra_is_reported_before_the_work(refuses, monkeypatch):
    monkeypatch.setattr("repair_cli.formats.pictures.find_spec", lambda name: None)
    refuses("simulate linear --trials 1000000 --plot curves.png", "pip install")


def test_the_uncertainty_covers_the_true_half_way_point(rng):
    fractions, scores = np.linspace(0.3, 0.7, 9), []
    common = {"variant": "", "samples": 1, "features": 1, "solver": "", "trials": 20, "squared_errors": None}
    for _ in range(100):
        success = rng.binomial(20, 1 / (1 + np.exp((fractions - 0.52) / 0.03))) / 20
        points = [
            Point(fraction=f, success=s, coefficient_success=s, shifted_fraction=f, **common)
            for f, s in zip(fractions, success, strict=True)
        ]
        centre, spread = half_way(points)
        scores.append((centre - 0.52) / spread)
    assert 0.7 < np.std(scores) < 1.3 and abs(np.mean(scores)) < 0.4
    assert half_way(points[:2]) == (None, None)
