"""The commands of docs/ci.md. `make installed` also runs those that install, and the pre-commit hook."""

import shutil

import pytest

from tests import ci_jobs, recipes


@pytest.mark.parametrize("system", ci_jobs.SYSTEMS)
def test_the_job_fails_on_damage_and_keeps_its_report(system):
    (_, check), report = ci_jobs.job(system)
    ci_jobs.add_models()
    assert (recipes.shell(check), ci_jobs.failures(report)) == (0, [])
    ci_jobs.damage_a_model()
    assert recipes.shell(check) == 1
    assert any("ridge.safetensors" in name for name in ci_jobs.failures(report))


def test_a_protected_folder_passes_until_a_model_is_added(cli):
    (script,) = recipes.blocks(ci_jobs.SECTIONS["What a passing job proves"], "sh")
    protect, check = (line.removeprefix("model-repair ") for line in script.splitlines())
    ci_jobs.add_models()
    assert (cli(protect).code, cli(check).code) == (0, 0)
    shutil.copy("models/ridge.safetensors", "models/added.safetensors")
    assert cli(check).code == 1
