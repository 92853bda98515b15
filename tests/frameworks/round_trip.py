"""What must hold for a framework's checkpoint, whether it was saved earlier or trained just now."""

from pathlib import Path

import numpy as np

import repair_cli
from tests.helpers import load, relative_error, rounding, same_bits


def round_trip(story, case, folder, x, recorded):
    story.use(case.suffix)
    story.model = case.model(folder)
    described = story.describe(x, case.layers, recorded, activation=case.activation, init=case.init(folder))
    clean = repair_cli.repair(story.model, f"copy{case.suffix}", design=story.design)
    assert clean.status == ("intact" if recorded or case.verdict == "repaired" else case.verdict)
    assert not clean.written or Path(f"copy{case.suffix}").read_bytes() == story.model.read_bytes()

    story.corrupt(0.3, tensors=case.damaged)
    if case.verdict == "unrepairable":
        assert case.cause in story.is_refused()
        assert not recorded or (described.tensors[0].repair == "none" and case.cause in described.tensors[0].note)
        return story.refusal

    report = story.repair()
    original, broken, fixed = (load(path) for path in (story.model, story.broken, story.fixed))
    for tensor in report.tensors:
        values, truth = fixed[tensor.name], original[tensor.name]
        assert same_bits(values, truth)[same_bits(broken[tensor.name], truth)].all()
        if tensor.status == "approximate":
            assert tensor.name not in case.layers[0]
            assert np.sqrt(np.mean((values - truth) ** 2)) < 2 * tensor.error_estimate
        elif not same_bits(values, truth).all():
            assert relative_error(values, truth) < max(rounding(truth.dtype), 1e-5)
    assert story.verify(story.fixed).status == {"repaired": "intact"}.get(case.verdict, case.verdict)
    return report
