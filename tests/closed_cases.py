"""Small closed problems, and their SciPy replay."""

import numpy as np
import torch
from device_replay import FLIP, X, Z, propagators, random_hermitian, schroedinger

import torch_qpronto as qp

HADAMARD = (X + Z) / 2**0.5


def qubit(*, drift=Z, target=FLIP, duration=3.0, samples=12, costs=None):
    """H = drift + uX. By default an effort cost makes its minima strict."""
    costs = [qp.Effort(0.01)] if costs is None else costs
    return qp.Problem(qp.System(drift, [X]), target, duration, samples=samples, costs=costs)


def wave(samples=12, inputs=1):
    """A pulse without symmetry, from which `qubit` converges quickly."""
    phases = 6 * (np.arange(samples)[:, None] + 0.5) / samples + np.arange(inputs)
    return 0.1 + 0.8 * np.sin(phases)


def random_model(rng, levels, inputs):
    """A drift and its control operators."""
    drift, *operators = (random_hermitian(rng, levels) for _ in range(inputs + 1))
    return drift, operators


def replay(drift, operators, solution, initial):
    """One member's kets (N + 1, n, k)."""
    steps = propagators(schroedinger(drift, operators), solution.controls, solution.duration)
    return steps @ np.reshape(initial, (len(drift), -1))


def unoptimised(problem, guess=None, **options):
    return qp.solve(problem, guess, max_iterations=0, **options)


def assert_close(actual, expected, tolerance=1e-12):
    actual, expected = (
        value.numpy(force=True) if torch.is_tensor(value) else np.asarray(value)
        for value in (actual, expected)
    )
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_same_result(actual, expected, tolerance=1e-8):
    assert_close(actual.controls, expected.controls, tolerance)
    assert_close(actual.cost, expected.cost, tolerance / 100)
    assert actual.iterations.tolist() == expected.iterations.tolist()
    assert actual.status.tolist() == expected.status.tolist()
