"""Damage done on purpose, by `corrupt` and in experiments. The kinds of noise are in `core/damage.py`."""
