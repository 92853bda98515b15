"""Weight decay leaves one unknown factor on all the initial weights of a layer."""

from dataclasses import replace

import numpy as np

from repair_cli.core.decode import PATIENCE, Code, Decoder, Units, decode
from repair_cli.core.floats import Array
from repair_cli.evidence.design.view import SAMPLE_RUN

UNITS_ASKED = 7


def decay_factor(decoder: Decoder, weights: Array, initial: Array, expected: float | None) -> float:
    """Solve a few units with their own initial weights as one more row of the design, and read off its share.

    `expected` is the factor of an exact layer before this one, which tells it better than an approximate one can.
    """
    (code,) = decoder.codes
    factors: list[float] = []
    failures = 0
    for unit in np.argsort(np.arange(len(weights)) % SAMPLE_RUN, kind="stable"):  # from each run in turn
        outside = initial[unit] - code.space.project(initial[unit])
        outside -= code.space.project(outside)
        length = float(np.linalg.norm(outside))
        if not length > 1e-6 * np.linalg.norm(initial[unit]):
            continue
        wider = Code(code.space.including(outside / length), code.tolerance)
        outcome = decode(replace(decoder, codes=[wider]), Units(weights[unit : unit + 1]))
        factors += [float(row @ outside) / length**2 for row in outcome.weights[outcome.proven]]
        failures += not outcome.proven[0]
        if len(factors) == UNITS_ASKED or (failures >= PATIENCE + len(factors) and not decoder.exhaustive):
            break
    if not factors:
        return 1.0 if expected is None else expected
    factor = float(np.median(factors))
    error = 2 * float(np.median(np.abs(np.array(factors) - factor)))
    if expected is not None and abs(factor - expected) <= 4 * error:
        return expected
    # Decay cannot grow or negate the weights; only damage could.
    return factor if -0.05 < factor < 1 - error - code.tolerance.eps / 16 else 1.0
