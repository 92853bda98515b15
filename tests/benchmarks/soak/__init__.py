"""Is any unit called intact or repaired that is not, or any sound model changed? `make soak` tries a million.

Each module has a `trial(_, seed)` that returns a label and counts. tests/core/test_soundness.py runs slices.
"""
