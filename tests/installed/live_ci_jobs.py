"""The CI jobs of docs/ci.md from their first command, which installs the last commit in a new environment."""

import venv

import numpy as np
import pytest

from tests import ci_jobs, recipes
from tests.formats import gguf_models, onnx_models


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runner")
    venv.create(folder, with_pip=True)
    return folder / "bin"


@pytest.mark.parametrize("system", ci_jobs.SYSTEMS)
def test_the_job_installs_all_that_it_needs(system, programs):
    commands, report = ci_jobs.job(system)
    ci_jobs.add_models()
    gguf_models.save("models/model.gguf", {"weight": np.ones((2, 32), "f4")})
    onnx_models.save_linear("models/model.onnx", np.ones((2, 32), "f4"))
    assert recipes.shell(ci_jobs.filled_in("\n".join(commands)), programs, PYTHONPATH="") == 0
    assert (programs / "model-repair").exists() and ci_jobs.failures(report) == []
    assert "model.gguf" in report.read_text() and "model.onnx" in report.read_text()
