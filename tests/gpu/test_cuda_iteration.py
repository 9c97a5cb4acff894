"""Whole iterations by kernels/cuda/solver.cu, against torch's, the CPU's and SciPy.

Each test runs emulated, where any race fails it, and on a card if there is one.
"""

import numpy as np
import pytest
import torch
from benchmarks import cases
from benchmarks.replay import replay
from benchmarks.solvers import as_problem
from counting import Counter
from kernels.random_cases import Case, assert_same_steps, random_parts
from solve_kinds import KINDS, X, Y, Z, assert_same_result, problem, solve_kind

import torch_qpronto as qp
from torch_qpronto.engines.cuda import engine, nvrtc
from torch_qpronto.engines.cuda.pattern import IMAGINARY, REAL, Pattern
from torch_qpronto.solver import fused

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")


@pytest.fixture
def solve(device, monkeypatch):
    """`qp.solve`, which must reach the kernel. `solve.launches` lists the arenas' sizes."""
    launch = engine.Teams._is_cramped

    def counted(teams, *arguments):
        on_kernels.launches.append(teams.arena)
        return launch(teams, *arguments)

    def on_kernels(*arguments, **options):
        on_kernels.launches.clear()
        solution = qp.solve(*arguments, **options, backend="compiled", device=device)
        assert on_kernels.launches and solution.backend == "compiled"
        return solution.to("cpu")

    on_kernels.launches = []
    monkeypatch.setattr(engine.Teams, "_is_cramped", counted)
    monkeypatch.setattr(fused, "INEXACTNESS", 0)
    return on_kernels


@pytest.fixture
def dense(monkeypatch):
    """One pattern for each size, so that few kernels are compiled."""

    def of(generator):
        size, parts = generator.drift.shape[-1], REAL | IMAGINARY * generator.drift.is_complex()
        return Pattern(size, tuple(range(size**2)), ((parts,) * size**2,) * (2 + generator.inputs))

    monkeypatch.setattr(Pattern, "of", of)


@pytest.mark.parametrize("seed", range(32))
def test_the_kernel_takes_the_references_steps(seed, solve, dense):
    rng, kind = np.random.default_rng(seed), ("closed", "ensemble", "decay", "leaky")[seed % 4]
    kets, samples = int(rng.integers(1, 3)), int(rng.choice([3, 11, 24]))
    case = Case(kind, 2 if kind == "decay" else 3, kets, 2, samples, rng.choice([0.2, 0.2, 3.0]))
    parts = random_parts(rng, case.draw(seed))
    options = {"regulator": rng.choice(["none", "optimal", "global", "phase-free"]).item()}
    if rng.random() < 0.4:
        parts["costs"].append(qp.Effort(0.1))
        options["method"] = "paper"
    given = case.problem(**parts), case.guess
    found = solve(*given, max_iterations=5, **options)
    assert_same_steps(found, qp.solve(*given, max_iterations=5, backend="torch", **options))
    if parts["phase"] == "free":
        assert abs(float(found.infidelity) - case.replay(found.controls.numpy())) < 1e-10


OTHERS = {
    "worst case": lambda: problem(
        qp.Ensemble(qp.System([Z, 2 * Z, Z / 2], [X, Y]), combine="worst")
    ),
    "amplitude": lambda: problem(costs=[], constraints=[qp.AmplitudeLimit(1.0)]),
    "one sample": lambda: problem(samples=1),
}
FUSED = (
    "plain",
    "float32",
    "paper",
    "goal",
    "batch",
    "limited",
    "ensemble",
    "open gate",
    "traceless",
)


@pytest.mark.parametrize("kind", [*FUSED, *OTHERS])
def test_whole_solves_end_as_on_the_cpu(kind, solve, dense):
    arguments = {"starts": 2, "max_iterations": 8}
    arguments |= KINDS[kind]() if kind in KINDS else {"problem": OTHERS[kind]()}
    assert_same_result(solve(**arguments), qp.solve(**arguments))


def test_it_leaves_a_saddle_by_the_same_way(solve, dense):
    given = problem(duration=5.0, samples=8), np.zeros((8, 2))
    found = solve(*given)
    assert found.converged and found.infidelity < 1e-3
    assert_same_steps(found, qp.solve(*given, backend="torch"))


@pytest.mark.parametrize("name", ["qubit", "transmon_cnot"])
def test_sparse_problems_reach_their_goal(name, solve, monkeypatch):
    monkeypatch.setattr(fused, "INEXACTNESS", 1e-2)
    case = cases.CORE[name]()
    found = solve(as_problem(case), case.guess(0), infidelity=case.goal)
    assert found.reached and found.iterations < 10
    assert abs(replay(case, found.controls.numpy()) - float(found.infidelity)) < 1e-11
    assert len(set(solve.launches)) == 1  # the first guess of the arena was enough


def test_the_largest_size_takes_newtons_steps(solve):
    case = Case("closed", 36, 1, 1, 3, 0.1).draw(2)
    given, options = (case.problem(costs=[qp.Effort(5.0)]), case.guess), {"method": "paper"}
    found = solve(*given, max_iterations=2, **options)
    assert found.history.newton.any()
    assert_same_steps(found, qp.solve(*given, max_iterations=2, backend="torch", **options))


def test_a_density_matrix_with_an_odd_number_of_entries(solve):
    case = Case("decay", 3, 1, 2, 12).draw(1)
    given = case.problem(costs=[qp.Effort(0.05), qp.Population([0], 0.1)]), case.guess
    found = solve(*given, max_iterations=4)
    assert_same_steps(found, qp.solve(*given, max_iterations=4, backend="torch"))


def test_a_wild_member_harms_no_other(solve, dense):
    guesses = np.ones((3, 12, 2)) * [[[1]], [[1e200]], [[1]]]
    found = solve(problem(), guesses, max_iterations=4)
    assert found.status[1] == qp.Status.NOT_FINITE
    assert_same_result(found[2], qp.solve(problem(), guesses[2], max_iterations=4))


def test_small_arenas_and_pauses_change_nothing(solve, dense, monkeypatch):
    expected, first = solve(problem(), starts=5), engine.Teams.__init__

    def cramped(teams, *arguments):
        first(teams, *arguments)
        teams.arena = 1000

    monkeypatch.setattr(engine.Teams, "__init__", cramped)
    monkeypatch.setattr(fused, "SECONDS", 0.0)
    found = solve(problem(), starts=5)
    assert {1000, 2000} < set(solve.launches) and len(solve.launches) > found.iterations.max()
    assert found.controls.equal(expected.controls) and found.history.dg.equal(expected.history.dg)


def test_members_beyond_those_at_work_take_no_memory(solve, dense):
    options = {"starts": 150, "max_iterations": 0}
    solve(problem(), memory=1e7, **options)
    assert len(solve.launches) == 1 or torch.cuda.is_available()
    solve(problem(), batch_size=50, **options)
    assert len(solve.launches) == 3


def detuned(systems):
    drifts = np.multiply.outer(np.linspace(0.4, 0.6, systems), Z)
    return problem(qp.Ensemble(qp.System(drifts, [X / 2, Y / 2])), samples=3)


@pytest.mark.parametrize("batch_size", [None, 30])
def test_the_arenas_stay_within_the_memory(batch_size, solve, dense, monkeypatch):
    launch, taken = engine.Teams._is_cramped, []

    def weighed(teams, kernel, count, *arguments):
        taken.append(8 * count * teams.arena)
        return launch(teams, kernel, count, *arguments)

    monkeypatch.setattr(engine.Teams, "_is_cramped", weighed)
    solve(problem(samples=2), starts=40, max_iterations=0, memory=1.5e6, batch_size=batch_size)
    assert 2e5 < max(taken) < 1e6


def test_the_arena_of_an_ensemble_grows_only_with_its_size(solve, dense):
    found = solve(detuned(1200), max_iterations=1)
    assert max(solve.launches) < 2e6 and len(set(solve.launches)) == 1
    assert_same_steps(found, qp.solve(detuned(1200), max_iterations=1))


@pytest.mark.parametrize("kind", ["batch", "limited", "paper"])
def test_no_tensor_is_made_on_the_default_device(kind, solve, dense):
    arguments = KINDS[kind]() | {"starts": 2, "max_iterations": 2}
    with torch.device("meta"):
        found = solve(**arguments)
    assert_same_result(found, qp.solve(**arguments))


def test_a_card_that_is_full_gets_fewer_teams(solve, dense, monkeypatch):
    launch, asked = engine.Teams._is_cramped, []

    def with_room_for_two(teams, kernel, count, *arguments):
        asked.append(count)
        if count > 2:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return launch(teams, kernel, count, *arguments)

    monkeypatch.setattr(engine.Teams, "_is_cramped", with_room_for_two)
    options = {"starts": 8, "max_iterations": 2}
    assert_same_result(solve(problem(), **options), qp.solve(problem(), **options))
    assert asked[:3] == [8, 4, 2]


def test_a_checkpoint_resumes_on_the_kernel(solve, dense, tmp_path):
    options = KINDS["limited"]() | {"starts": 2, "checkpoint": tmp_path / "run.qpc"}
    qp.solve(**options, max_iterations=2)
    expected = solve_kind("limited", starts=2, max_iterations=4)
    assert_same_result(solve(**options, max_iterations=4), expected)


def test_gradients_of_the_optimum(solve, dense):
    def gradient(by):
        splits = torch.tensor([0.5, 0.6], dtype=torch.float64, requires_grad=True)
        found = by(problem(qp.System(splits[:, None, None] * torch.tensor(Z), [X, X + Y])), np.sin)
        return torch.autograd.grad(found.controls.square().sum(), splits)

    torch.testing.assert_close(gradient(solve), gradient(qp.solve), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("kind", ["plain", "limited", "ensemble"])
def test_the_host_waits_at_most_twice_an_iteration(kind, watched, solve, dense, monkeypatch):
    def waits(iterations):
        options = {"callbacks": [lambda record: False] * watched, "max_iterations": iterations}
        with Counter() as counter:
            found = solve(**KINDS[kind](), starts=2, **options)
        assert (found.iterations == iterations).all()
        return counter.waits

    monkeypatch.setattr(fused, "SECONDS", 1e3)
    waits(1)  # which loads the kernels
    assert waits(4) - waits(1) <= 3 * 2 * watched


def test_nvrtc_compiles_it(real_nvrtc):
    given = as_problem(cases.transmon_cnot())
    instance = given.bind(given.samples, False)
    code = nvrtc.cubin(engine.Teams(instance, Pattern.of(instance.generator)).source(), (9, 0))
    assert code.startswith(b"\x7fELF") and b"\0advance\0" in code
