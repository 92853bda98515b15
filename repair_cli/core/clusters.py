"""Find the cluster that sound values form among residuals, with no tolerance given. The constants are empirical."""

import numpy as np

from repair_cli.core.floats import Array

GAP = 8  # times the median of the smaller residuals; for Gaussian ones that is 5.4 standard deviations
FEWEST_IN_CLUSTER = 6  # the median of fewer says too little
ROUNDED_UP = 1 + 1e-6  # so that the last residual, sorted in float32, is inside its own cluster

OCTAVES = 64  # in the histogram of residuals: more than the 53 bits of float64
HEADROOM = 64  # the histogram starts this many times above the limit, to see what lies beyond a cluster there
FIRST_BAND = 5  # octaves 5 and 6 reach from the limit to four times the limit
BAND_SHARE = 0.08  # of a unit's residuals, which a band must hold to be part of a cluster
FEWEST_IN_BAND = 8  # and this many, or a quarter of a smaller unit
EDGE_DROP = 4  # times fewer residuals lie beyond the edge of a cluster
CLUSTER_REACH = 2.5  # octaves from the middle of the fullest band, which takes in six


def first_gap(residuals: Array, rank: int, fewest: int = FEWEST_IN_CLUSTER) -> Array:
    """Where the narrowest cluster of residuals ends: (units, p) -> (units, 1). Infinite ones are left out.

    Any `rank` values can be fitted exactly, so that many of the smallest say nothing. The cluster has `fewest` more.
    """
    ordered = np.sort(residuals.astype(np.float32), axis=1)[:, rank:]
    ends = np.ones((len(ordered), ordered.shape[1] + 1), bool)
    for parity in (0, 1):  # the median of the residuals before number i is number i // 2
        later = ordered[:, parity::2]
        ends[:, parity:-1:2] = later > GAP * ordered[:, : later.shape[1]]
    ends[:, :fewest] = False
    ends[:, :-1] |= np.isinf(ordered)
    ends[:, -1] = True
    last = np.take_along_axis(ordered, np.maximum(ends.argmax(axis=1) - 1, 0)[:, None], axis=1)
    return last.astype(np.float64) * ROUNDED_UP


def widest_cluster(residuals: Array, limit: float) -> Array:
    """The rms of the widest cluster of residuals under `limit`, or zero if there is none: (units, p) -> (units, 1).

    The widest, because values from an earlier repair lie exactly in the row space and form a narrower one.
    A cluster ends sharply; flipped bits, spread evenly over the octaves, do not.
    """
    top = HEADROOM * limit
    counts, squares = _octave_histogram(residuals / top)
    # A band is two neighbouring octaves. Beyond it, after a gap of one octave, are two of larger residuals.
    band = counts[:, FIRST_BAND:-2] + counts[:, FIRST_BAND + 1 : -1]
    beyond = counts[:, FIRST_BAND - 3 : -5] + counts[:, FIRST_BAND - 2 : -4]
    population = np.maximum(np.isfinite(residuals).sum(axis=1, keepdims=True), 1)
    populous = band >= np.maximum(BAND_SHARE * population, min(FEWEST_IN_BAND, residuals.shape[1] // 4))
    edge = populous & (band >= EDGE_DROP * beyond)
    # From the first edge, climb towards smaller residuals to the cluster's peak.
    climbing = np.pad(band[:, :-1] < band[:, 1:], ((0, 0), (0, 1)))
    peak = FIRST_BAND + (np.logical_or.accumulate(edge, axis=1) & ~climbing).argmax(axis=1)[:, None]
    inside = np.abs(np.arange(OCTAVES + 1) - peak - 0.5) <= CLUSTER_REACH
    mean_square = (squares * inside).sum(axis=1) / np.maximum((counts * inside).sum(axis=1), 1)
    return (top * np.sqrt(mean_square) * edge.any(axis=1))[:, None]


def _octave_histogram(values: Array) -> tuple[Array, Array]:
    """The count and the sum of squares in each octave: (units, p) -> two of (units, OCTAVES + 1).

    Octave k holds [2^-k, 2^(1-k)), and octave 0 all that is larger.
    """
    units = len(values)
    clipped = np.clip(values, 2.0**-OCTAVES, 1)
    octave = 1 - np.frexp(clipped)[1]
    bins = (octave + (OCTAVES + 1) * np.arange(units)[:, None]).ravel()
    counts = np.bincount(bins, minlength=units * (OCTAVES + 1)).reshape(units, -1)
    return counts, np.bincount(bins, clipped.ravel() ** 2, counts.size).reshape(units, -1)
