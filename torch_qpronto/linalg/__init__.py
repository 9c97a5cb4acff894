"""Exponentials, scans and linear-quadratic sweeps: tensors in, tensors out, no physics."""
