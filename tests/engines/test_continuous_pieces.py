"""The pieces that torchdiffeq integrates side by side: their accuracy, and the calls they save."""

from functools import partial

import numpy as np
import pytest
import torch
from continuous_cases import LOWER, X, Y, Z, flip, sine
from counting import Counter

import torch_qpronto as qp
from torch_qpronto.engines.continuous import (
    engine,
    linking,
    pieces,
    projection,
    resolution,
    shooting,
)
from torch_qpronto.engines.continuous.segments import by_segment
from torch_qpronto.engines.continuous.whitened import Whitened


@pytest.fixture
def as_on_a_card(monkeypatch):
    monkeypatch.setattr(pieces, "CPU_ENTRIES", pieces.CARD_ENTRIES)


def counted(solve, **options):
    with Counter() as counter:
        solve(**options)
    return np.array([counter.calls, counter.waits])


def second_iteration(solve, **options):
    solve(max_iterations=1, **options)  # fills the caches
    first, both = (counted(solve, max_iterations=count, **options) for count in (1, 2))
    return both - first


def test_a_whole_solve_takes_few_calls_and_waits():
    calls, waits = counted(qp.examples.get("lambda").solve)
    assert calls < 75_000 and waits < 3_300


@pytest.mark.usefixtures("as_on_a_card")
def test_calls_and_waits_do_not_grow_with_the_batch():
    solve = partial(qp.solve, flip(), method="paper")
    for starts in 1, 48:
        calls, waits = second_iteration(solve, starts=starts)
        assert calls < 10_000 and waits < 450


@pytest.mark.usefixtures("as_on_a_card")
def test_calls_and_waits_hardly_grow_with_the_grid(monkeypatch):
    solve = partial(qp.solve, flip(), sine, method="paper")
    coarse = second_iteration(solve)
    monkeypatch.setattr(resolution, "FEWEST_INTERVALS", 2048)
    assert len(solve(max_iterations=0).times) == 2049
    assert (second_iteration(solve) < 1.3 * coarse).all()


def test_a_step_that_the_feedback_cannot_hold_is_still_shot(monkeypatch):
    """The X gate's first trial strays from its plan by more than the whole step."""
    monkeypatch.delattr(projection._Ode, "in_sequence")
    assert qp.examples.x_gate().solve(max_iterations=1).history.step_size[0] > 0


def decays(rates, method="dopri5"):
    """y' = −rate y for `rates` (members, segments), from 1 on each piece."""
    rates = torch.tensor(rates, dtype=torch.float64)
    rows, start = [], rates.new_ones(len(rates), 4 * rates.shape[1], 1)

    def rate(y, _, column):
        rows.append(len(y))
        return -column * y

    ode = pieces.Coefficients(rates[None, ..., None].expand(9, -1, -1, -1))
    values = ode.integrate(qp.Integrator(method), rate, start, start[:, 0])[..., 0]
    exact = (-torch.tensor([1, 2]).view(2, 1, 1) * rates.repeat_interleave(4, 1)).exp()
    return (values - exact).abs(), rows


def test_only_the_hard_pieces_are_integrated_again():
    errors, rows = decays([[0.01, 0.02, 0.03], [0.01, 2.0, 0.01]])
    assert errors.max() < 1e-5 and rows[:7] == [24] * 7 and set(rows[7:]) == {4}


@pytest.mark.parametrize("method", ["dopri5", "bosh3", "dopri8"])
def test_a_stiff_member_fails_alone_and_soon(method):
    errors, rows = decays([[0.01] * 8, [1.0] * 8, np.logspace(4, 9, 8).tolist()], method)
    assert errors[:, :2].max() < 1e-4 and errors[:, 2].isnan().all() and len(rows) < 1000


@pytest.mark.parametrize("backward", [False, True])
def test_each_piece_reads_its_own_times(backward):
    times = torch.arange(17, dtype=torch.float64)
    ode = pieces.Coefficients(by_segment((times / 8)[None, :, None] ** 3), backward=backward)
    start = times.new_zeros(1, 8, 1)
    found = ode.integrate(qp.Integrator(), lambda y, _, cubic: cubic, start, start[:, 0] + 1)
    areas = (2 * (times / 8) ** 4).diff().view(8, 2)
    assert torch.allclose(found[:, 0, :, 0].T, (areas.flip(1) if backward else areas).cumsum(1))


SYSTEMS = {
    "linear": qp.System(Z, [X, Y]),
    "nonlinear": qp.System(Z, [Y, X], coefficients=lambda u, t: [u[0].sin(), u[0] ** 2], inputs=1),
    "decay": qp.System(Z, [Y], jumps=[0.1 * LOWER]),
    "ensemble": qp.Ensemble(qp.System(np.stack([Z, 1.2 * Z]), [Y])),
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_shooting_agrees_with_a_precise_integration_in_sequence(kind, monkeypatch):
    errors = []

    def compared(instance, integrator, origin, step, *rest):
        with monkeypatch.context() as patch:
            patch.delattr(projection._Ode, "in_sequence")
            found = projection.project_step(instance, integrator, origin, step, *rest)
        with monkeypatch.context() as patch:
            patch.setattr(projection, "LARGEST_SHOT", 0)
            truth = projection.project_step(instance, qp.Integrator(rtol=1e-8), origin, step, *rest)
        feedback = truth - origin.controls - step
        errors.append(float((found - truth).abs().max() / feedback.abs().max()))
        return found

    monkeypatch.setattr(engine, "project_step", compared)
    qp.solve(flip(SYSTEMS[kind]), starts=2, method="paper", max_iterations=1)
    assert errors and max(errors) < 2e-4


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (shooting, "CLOSABLE", 0),  # so that every projection ends in sequence
        (shooting, "PREDICTED", 1e9),  # so that further shots must mend a poor prediction
        (linking, "LARGEST_PAIRED", 0),
        (pieces, "CPU_ENTRIES", 1000),
    ],
)
def test_every_route_takes_the_same_steps(module, limit, value, monkeypatch):
    problem = flip(costs=[qp.Effort(0.01), qp.Population([1], 0.01)])
    usual = qp.solve(problem, sine, method="paper", max_iterations=2)
    monkeypatch.setattr(module, limit, value)
    other = qp.solve(problem, sine, method="paper", max_iterations=2)
    assert (usual.history.step_size > 0).all()
    torch.testing.assert_close(other.controls, usual.controls, atol=2e-5, rtol=0)


@pytest.mark.parametrize("regulator", ["global", "optimal"])
@pytest.mark.parametrize("kind", ["linear", "decay"])
def test_a_large_state_is_swept_a_stretch_at_a_time(kind, regulator, monkeypatch):
    """One member takes a quasi-Newton step, and the other Newton's, whose pieces are coupled."""
    problem, unpacked, unpack = flip(SYSTEMS[kind], 3.0), [], Whitened._unpacked
    near = qp.solve(problem.replace(samples=16)).pulse
    guesses = torch.stack([0.5 * near.resample(16).controls, near.resample(16).controls])
    solve = partial(qp.solve, problem, qp.Pulse(guesses, 3.0), method="paper", regulator=regulator)
    whole = solve(max_iterations=1)

    def counted_unpack(self, packed):
        unpacked.append(packed.shape[1])
        return unpack(self, packed)

    monkeypatch.setattr(linking, "LARGEST_PAIRED", 0)
    monkeypatch.setattr(linking, "STRETCH_ENTRIES", 32 * 4**2)
    monkeypatch.setattr(Whitened, "_unpacked", counted_unpack)
    stretched = solve(max_iterations=1)
    assert max(unpacked) == 16 and (whole.history.step_size > 0).all()
    assert whole.history.newton.flatten().tolist() == [False, True]
    torch.testing.assert_close(stretched.controls, whole.controls, atol=1e-6, rtol=0)
