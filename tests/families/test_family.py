"""Families meet their goal and their limits between the nodes, or say where they do not."""

import copy
import math
import pickle
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from benchmarks.families import FAMILIES, rotation
from scipy.interpolate import make_interp_spline

import torch_qpronto as qp
from torch_qpronto.families import splines

pytestmark = pytest.mark.filterwarnings("error::torch_qpronto.FarFromTargetWarning")
X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


@cache
def designed(name):
    return FAMILIES[name]().design()


def turn(angle, duration=2.0, system=None, **parts):
    """Turn |0⟩ about x. The area of the pulse must be the angle."""
    final = torch.stack([(angle / 2).cos(), -1j * (angle / 2).sin()], -1)[..., None]
    system = system or qp.System(0 * X, [X / 2])
    return qp.Problem(system, qp.StateTransfer([1, 0], final), duration, **{"samples": 8} | parts)


@pytest.mark.parametrize("name", FAMILIES)
def test_scipy_confirms_the_goal_the_limits_and_the_z_angles(name):
    family = designed(name)
    assert not family.missed
    assert FAMILIES[name]().worst(family, 30) <= 1.5 * family.worst <= 1.5e-6


def test_a_flux_pulse_finds_its_resonance_without_a_guess():
    case = replace(FAMILIES["Flux CP(θ)"](), guess=None)
    assert case.worst(case.design(), 10) <= 1e-6


def test_the_spline_is_scipys():
    random = np.random.default_rng(0)
    nodes, x = np.sort(random.uniform(size=9)), np.linspace(0, 1, 40)
    values, x = random.normal(size=(9, 3)), nodes[0] + x * (nodes[-1] - nodes[0])
    grid = [torch.tensor(nodes)]
    coefficients = splines.interpolating(grid, torch.tensor(values))
    ours = splines.spline_at([splines.knots_for(*grid)], coefficients, torch.tensor(x)[:, None])
    assert ours.numpy() == pytest.approx(make_interp_spline(nodes, values)(x))


def test_gradients_are_the_slopes_also_at_the_ends():
    family = designed("RX(θ), detuned by ±20 MHz")
    values = [torch.tensor(each, dtype=torch.float64).requires_grad_() for each in (0.3, 0.01)]
    assert torch.autograd.gradcheck(lambda *v: family(*v).controls[::9], values)
    end = torch.tensor(math.pi, dtype=torch.float64)
    slope = torch.func.jacrev(lambda angle: family(angle, 0.0).controls)(end)
    difference = (family(end, 0.0).controls - family(end - 1e-6, 0.0).controls) / 1e-6
    assert torch.allclose(slope, difference, atol=1e-5)


def test_values_broadcast_and_vmap():
    family, angles = designed("RX(θ), detuned by ±20 MHz"), torch.linspace(-math.pi, math.pi, 3)
    pulse = family(angles[:, None], np.array([-0.01, 0.02]))
    assert pulse.batch_shape == (3, 2) and pulse.duration == 12
    assert torch.equal(pulse.controls[1, 1], family(angles[1], 0.02).controls)
    mapped = torch.func.vmap(lambda angle: family(angle, 0.02).controls)(angles)
    assert torch.allclose(mapped, pulse.controls[:, 1])
    assert family.z_angles(0, 0) is None


def test_it_is_a_module_and_a_file_without_code(tmp_path):
    family = designed("Flux CP(θ)")
    family.save(tmp_path / "cp.qpf")
    loaded = qp.Family.load(tmp_path / "cp.qpf")
    for twin in loaded, copy.deepcopy(family), pickle.loads(pickle.dumps(family)):
        assert torch.equal(twin([1, 2]).controls, family([1, 2]).controls)
        assert torch.equal(twin.z_angles(1.5), family.z_angles(1.5))
        assert (twin.worst, twin.ranges, twin.goal) == (family.worst, family.ranges, 1e-6)
    single = torch.nn.Sequential(loaded).float()(torch.tensor(math.pi)).controls
    assert single.dtype == torch.float32
    assert torch.allclose(single.double(), family(math.pi).controls, atol=1e-6)
    with pytest.raises(ValueError, match="holds a family"):
        qp.load(tmp_path / "cp.qpf")


def test_a_limit_that_becomes_active_holds_everywhere():
    """The cheapest pulse follows 1 / weight until it meets the bound, and so has kinks."""
    parts = {"costs": [qp.Effort(lambda t: 1e-4 * (1 + t))], "constraints": [qp.Bounds(-1, 1)]}
    family = qp.family(lambda angle: turn(angle, **parts), (0.2, 1.95), guess=lambda t: 0.9)
    angles = np.linspace(0.2, 1.95, 2001)
    controls = family(angles).controls[..., 0].numpy()
    assert 0.999 < controls.max() <= 1
    assert np.sin((controls.sum(1) / 4 - angles) / 2).max() ** 2 < 1e-6
    assert controls[0, 0] / controls[0, -1] == pytest.approx(2.875 / 1.125, rel=0.05)


def test_it_says_where_the_goal_is_out_of_reach():
    with pytest.warns(qp.FarFromTargetWarning, match=r"family misses .* in \[.*, 3\]") as caught:
        family = qp.family(lambda angle: turn(angle, constraints=[qp.Bounds(-1, 1)]), (0, 3))
    assert len(caught) == 1
    assert family.worst == pytest.approx(math.sin(0.5) ** 2, rel=1e-3)
    assert family.missed[0][0][0] == pytest.approx(2, abs=0.05)
    assert family(np.linspace(0, 3, 500)).controls.abs().max() <= 1
    assert len(family.plot().axes) == 3


def test_pulses_stay_in_a_linear_basis():
    case = rotation()
    family = qp.family(
        lambda angle: case.build(angle).replace(basis=qp.Fourier(5), samples=20),
        SimpleNamespace(low=1, high=2),
        guess=lambda t: [0.2, 0],
    )
    sines = np.sin(np.pi * np.outer(np.arange(0.5, 20) / 20, range(1, 6)))
    weights = family.variables(1.234)["weights"].numpy()
    assert family(1.234).controls.numpy() == pytest.approx(sines @ weights, abs=1e-12)


def test_free_constants_follow_the_values():
    def build(offset):
        parameters = {"offset": offset, "tuning": qp.Free(0.9)}
        system = qp.System(
            0 * X,
            [X / 2, Z],
            coefficients=lambda u, t, p: [u[0], p["offset"] - p["tuning"]],
            inputs=1,
            parameters=parameters,
        )
        return turn(torch.tensor(1.5), system=system, basis=qp.Fourier(1))

    family = qp.family(build, (0, 1), guess=lambda t: 1.0)
    assert family.variables(0.37)["tuning"] == pytest.approx(0.37, abs=1e-3)


@pytest.mark.parametrize(
    ("build", "ranges", "options", "message"),
    [
        (turn, [], {}, "1 to 3 parameters"),
        (turn, [0, 1], {}, r"\(low, high\)"),
        (turn, [(1, 1)], {}, "low below high"),
        (turn, [(0, math.inf)], {}, "ranges contains"),
        (turn, [(0, 1)], {"infidelity": 0}, "infidelity"),
        (turn, [(0, 1)], {"start": 2}, "Did you mean 'starts'"),
        (turn, [(0, 1)], {"checkpoint": "a"}, "checkpoint"),
        (turn(torch.ones(1)), [(0, 1)], {}, "build must be a function"),
        (lambda angle: None, [(0, 1)], {}, "must be a qp.Problem"),
        (lambda angle: turn(angle[0]), [(0, 1)], {}, "batch of as many"),
        (lambda angle: turn(angle, 1 + angle), [(0, 1)], {}, "one duration"),
        (lambda angle: turn(angle, samples=None), [(0, 1)], {}, "samples=N"),
    ],
)
def test_bad_arguments_are_named(build, ranges, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qp.family(build, *ranges, **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [((4,), "covers"), ((math.nan,), "NaN"), ((1, 2), "1 parameter"), ((1j,), "real")],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        designed("RX(θ)")(*values)
