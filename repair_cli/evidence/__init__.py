"""The ways to judge and restore a checkpoint.

Each folder is one kind of evidence behind the interface in `kind.py`, and none imports another. `inquiry.py` asks
those that apply, in turn, and `verdict.py` turns what they found into the report.
"""
