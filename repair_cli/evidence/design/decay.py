"""Weight decay leaves one unknown factor on all the initial weights of a layer."""

from dataclasses import replace

import numpy as np

from repair_cli.core.decode import PATIENCE, Code, Decoder, Units, decode
from repair_cli.core.floats import Array
from repair_cli.evidence.design.view import SAMPLE_RUN

UNITS_ASKED = 7  # each costs a decoding in a row space of its own; the median survives three wrong answers
DEAR_GRAM, UNITS_ASKED_IF_DEAR = 1e9, 3  # multiplications, from which such a decoding can take seconds
LEAST_OUTSIDE = 1e-6  # of a unit's initial weights; less than this outside the row space is just rounding
ERROR_PER_DEVIATION = 2  # the factor's error, in median deviations of the answers; 1.5 would be one Gaussian sigma
SAME_FACTOR = 4  # errors; within so many, the factor is taken to be that of the layer before
LOWEST_FACTOR = -0.05  # strong decay leaves a factor of zero, whose estimate may fall just below it
NEGLIGIBLE_DECAY = 1 / 16  # of a rounding step; it could not show in the stored weights


def decay_factor(decoder: Decoder, weights: Array, initial: Array, expected: float | None) -> float:
    """The factor a for which the (units, p) `weights`, less a times the `initial` ones, lie in the row space.

    `expected` is the factor of an exact layer before this one, which tells it better than an approximate one can.
    """
    (code,) = decoder.codes
    factors = _factors_of_units(decoder, weights, initial)
    if not factors:
        return 1.0 if expected is None else expected
    factor = float(np.median(factors))
    error = ERROR_PER_DEVIATION * float(np.median(np.abs(np.array(factors) - factor)))
    if expected is not None and abs(factor - expected) <= SAME_FACTOR * error:
        return expected
    # Decay cannot grow or negate the weights; only damage could.
    return factor if LOWEST_FACTOR < factor < 1 - error - NEGLIGIBLE_DECAY * code.tolerance.eps else 1.0


def _factors_of_units(decoder: Decoder, weights: Array, initial: Array) -> list[float]:
    """Solve a few units with their own initial weights as one more row of the design, and read off its share."""
    (code,) = decoder.codes
    factors: list[float] = []
    failures, wanted = 0, UNITS_ASKED_IF_DEAR if code.space.products.gram_cost >= DEAR_GRAM else UNITS_ASKED
    for unit in np.argsort(np.arange(len(weights)) % SAMPLE_RUN, kind="stable"):  # from each run in turn
        outside = initial[unit] - code.space.project(initial[unit])
        outside -= code.space.project(outside)  # once more, for what rounding left of the first projection
        length = float(np.linalg.norm(outside))
        if not length > LEAST_OUTSIDE * np.linalg.norm(initial[unit]):
            continue
        wider = Code(code.space.including(outside / length), code.tolerance)
        outcome = decode(replace(decoder, codes=[wider]), Units(weights[unit : unit + 1]))
        factors += [float(row @ outside) / length**2 for row in outcome.weights[outcome.proven]]
        failures += not outcome.proven[0]
        if len(factors) == wanted or (failures >= PATIENCE + len(factors) and not decoder.exhaustive):
            break
    return factors
