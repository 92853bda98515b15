"""The mathematics, on arrays alone: row space, solvers, proof, damage and parity."""
