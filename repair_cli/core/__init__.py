"""The mathematics, on arrays alone. Start at `decode`, which takes units through `solvers` and the `proof`.

In shapes, `units` counts the units in hand, `p` the weights of one unit, and `rank` is that of the design.

A constant marked *empirical* has a purpose but no derivation for its value. What vouches for the value is that
`make soak` and `make thresholds` pass with it, so run both after changing one.
"""
