"""Sweeps through large ensembles. Each lane of a vector is one system, and no state is returned
but the last."""
