"""Kinds of training inputs, each drawn from a generator."""

import numpy as np


def small(rng):
    n = rng.integers(1, 9)
    return rng.normal(size=(n, n + rng.integers(2, 40)))


def gaussian(rng):
    n = rng.integers(8, 30)
    return rng.normal(size=(n, n * rng.integers(3, 13)))


def uncentred(rng):
    n, p = gaussian(rng).shape
    return np.maximum(rng.normal(size=(n, 40)) @ rng.normal(size=(40, p)), 0)


def sparse(rng):
    x = gaussian(rng)
    mask = rng.random(x.shape) < rng.choice([0.05, 0.1, 0.3])
    return mask * (x if rng.random() < 0.5 else 1.0)


def ill_conditioned(rng):
    x = gaussian(rng)
    mix = np.linalg.qr(rng.normal(size=(len(x), len(x))))[0] * np.geomspace(1, 10.0 ** -rng.integers(3, 8), len(x))
    return (mix @ x) * np.exp(rng.normal(0, rng.choice([0, 1, 2]), x.shape[1]))


def repetitive(rng):
    x = gaussian(rng)
    columns = rng.integers(rng.integers(len(x), x.shape[1]), size=x.shape[1])
    return x[rng.integers(len(x), size=len(x) + 3)][:, columns] * (rng.random(x.shape[1]) < 0.8)


def text(rng):
    """Word counts or TF-IDF of documents of uneven length, with Zipf's frequencies."""
    n = rng.integers(10, 30)
    frequency = 1 / np.arange(5, 5 + n * rng.integers(20, 50)) ** rng.uniform(0.6, 1)
    frequency = frequency if rng.random() < 0.5 else rng.permutation(frequency)
    lengths = (100 * rng.lognormal(0, 0.3, n)).astype(int)
    counts = np.stack([rng.multinomial(length, frequency / frequency.sum()) for length in lengths]) * 1.0
    return counts if rng.random() < 0.5 else counts * (1 + np.log((1 + n) / (1 + (counts > 0).sum(axis=0))))


def strokes(rng):
    """Images of a few thick lines on a blank ground, like digits. Some are normalised."""
    rows, columns = np.mgrid[:24, :24].reshape(2, 1, 1, -1)
    ends = rng.normal(12, 4, (2, 2, rng.integers(10, 30), 3, 1))
    points = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, 8)).reshape(2, ends.shape[2], -1, 1)
    distance = np.hypot(rows - points[0], columns - points[1]).min(axis=1)
    images = np.round(255 * np.clip(2 - distance, 0, 1)) / 255
    return images if rng.random() < 0.7 else (images - 0.13) / 0.31
