"""Two ranks, with gloo on the loopback interface, do what one process does."""

import math
import os
import signal
import socket
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import torch
import torch.distributed as dist
from events import steps
from processes import PATIENCE, exit_code, needs_fork, start
from solve_kinds import KINDS, X, Z, assert_same_result, problem, solve_kind
from spying import before_each_iteration

import torch_qpronto as qp
from torch_qpronto.driver import checkpoint
from torch_qpronto.storage.archive import read_archive

pytestmark = needs_fork
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
SHARED = {
    "plain": {"starts": 5},
    "paper": {"starts": 1},  # fewer members than ranks
    "batch": {"starts": range(3, 6), "batch_size": 2, "max_iterations": 4},
    "limited": {"starts": 3, "max_iterations": 4},
    "continuous": {"starts": 3},
    "ensemble": {"starts": 9, "keep": 2, "memory": 5e5, "max_iterations": 2},  # in waves
}


def as_rank(rank, work, folder):
    os.environ.update(LOOPBACK)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    work(rank, folder)


def on_two_ranks(work, folder):
    (folder / "store").unlink(missing_ok=True)
    return [exit_code(rank) for rank in [start(as_rank, rank, work, folder) for rank in (0, 1)]]


def solve_shared(rank, folder):
    for kind, options in SHARED.items():
        qp.solve_distributed(**KINDS[kind](), **options).save(folder / f"{kind}-{rank}.qps")


def test_every_rank_gets_the_result_of_one_process(tmp_path):
    assert on_two_ranks(solve_shared, tmp_path) == [0, 0]
    for kind, options in SHARED.items():
        expected = solve_kind(kind, **options)
        for rank in (0, 1):
            assert_same_result(qp.load(tmp_path / f"{kind}-{rank}.qps"), expected)


def share_work_and_write_once(rank, folder):
    sizes, seen, own = [], [], folder / str(rank)
    before_each_iteration(lambda ledger: sizes.append(len(ledger)))
    files = {"tensorboard": own, "checkpoint": own / "run.qpc"}
    qp.solve_distributed(problem(), starts=5, max_iterations=2, callbacks=[seen.append], **files)
    assert sizes == [3 - rank] * 2
    assert len(seen) == 2 * (rank == 0)


def test_the_ranks_share_the_work_and_the_first_alone_writes(tmp_path):
    assert on_two_ranks(share_work_and_write_once, tmp_path) == [0, 0]
    assert steps(tmp_path / "0") == [1, 2]
    assert not (tmp_path / "1").exists()


def solve_on_one_rank_only(rank, folder):
    if rank == 1:
        assert solve_kind("plain").converged.all()
    dist.barrier()


def test_plain_solve_never_communicates(tmp_path):
    assert on_two_ranks(solve_on_one_rank_only, tmp_path) == [0, 0]


def disagree_and_fail(rank, folder):
    with pytest.raises((ValueError, RuntimeError), match=r"Rank 1 differs .* the duration"):
        qp.solve_distributed(problem(duration=3 + rank), starts=2)
    with pytest.raises((ValueError, RuntimeError), match=r"Rank 1 differs .* the costs"):
        qp.solve_distributed(problem(costs=[qp.Effort(0.1 + rank)]), starts=2)
    with pytest.raises((ValueError, RuntimeError), match=r"Rank 1 differs .* the guess"):
        qp.solve_distributed(problem(), torch.full((12, 2), 1.0 + rank))
    with pytest.raises((ValueError, RuntimeError)[rank == 0], match="tol"):
        qp.solve_distributed(problem(), tol=[1e-6, -1][rank])
    with pytest.raises((ValueError, RuntimeError)[rank], match="not a torch_qpronto checkpoint"):
        qp.solve_distributed(problem(), checkpoint=folder / "notes.txt")
    assert qp.solve_distributed(problem(), starts=2).converged.all()


def test_a_mistake_on_one_rank_raises_on_all_and_they_stay_in_step(tmp_path):
    (tmp_path / "notes.txt").write_text("These are not to be overwritten.")
    assert on_two_ranks(disagree_and_fail, tmp_path) == [0, 0]


def solve_with_signal(victim, number, rank, folder):
    rounds = []

    def signalling(state):
        rounds.append(None)
        if rank == victim and len(rounds) == 3:
            signal.raise_signal(number)

    before_each_iteration(signalling)
    try:
        solution = qp.solve_distributed(problem(), starts=3, checkpoint=folder / "run.qpc")
    except RuntimeError as error:
        sys.exit(7 if "rank has died" in str(error) else 1)
    solution.save(folder / f"{rank}.qps")


@pytest.mark.parametrize("victim", [0, 1])
def test_a_dead_rank_ends_the_job_with_an_error_and_it_resumes(victim, tmp_path):
    codes = on_two_ranks(partial(solve_with_signal, victim, signal.SIGKILL), tmp_path)
    assert (codes[victim], codes[1 - victim]) == (-signal.SIGKILL, 7)
    assert on_two_ranks(partial(solve_with_signal, None, None), tmp_path) == [0, 0]
    assert_same_result(qp.load(tmp_path / "1.qps"), solve_kind("plain"))


def test_control_c_on_one_rank_stops_all_and_one_process_resumes(tmp_path):
    assert on_two_ranks(partial(solve_with_signal, 1, signal.SIGINT), tmp_path) == [0, 0]
    for rank in (0, 1):
        assert (qp.load(tmp_path / f"{rank}.qps").status == qp.Status.INTERRUPTED).all()
    assert_same_result(solve_kind("plain", checkpoint=tmp_path / "run.qpc"), solve_kind("plain"))


def carrier():
    system = qp.System(2 * Z, [X], coefficients=lambda u, t: u * torch.cos(4 * t), inputs=1)
    return problem(system, duration=6.0, samples=8)


def passing_through():
    hops = [np.diag(rungs, 1) + np.diag(rungs, -1) for rungs in ([0.5, 0], [0, 0.5])]
    system, ends = qp.System(np.zeros((3, 3)), hops), qp.StateTransfer(*np.eye(3)[::2])
    limits = [qp.PopulationLimit([1], 0.3)]
    return problem(system, ends, 8.0, samples=6, constraints=limits)


REFINING = {
    "carrier": (carrier, {"starts": 3}),
    "nodes": (passing_through, {"starts": 2}),
    "waves": (carrier, {"starts": 5, "keep": 2}),
}


def refine(rank, folder):
    checkpoint.LEAST_INTERVAL, checkpoint.WRITING_SHARE = 0, math.inf  # saves every iteration
    for kind, (build, options) in REFINING.items():
        qp.solve_distributed(build(), **options).save(folder / f"{kind}-{rank}.qps")
        path = folder / f"{kind}.qpc"

        def once_refined(record, path=path):
            return bool(
                read_archive(path, "checkpoint", checkpoint.FORMAT_VERSION).facts["refinement"]
            )

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The search was stopped")
            cut = qp.solve_distributed(
                build(), checkpoint=path, callbacks=[once_refined], **options
            )
        assert (cut.status == qp.Status.INTERRUPTED).any()
        resumed = qp.solve_distributed(build(), checkpoint=path, **options)
        resumed.save(folder / f"{kind}-resumed-{rank}.qps")


def test_the_ranks_refine_as_one_process_does_and_resume_on_the_finer_grid(tmp_path):
    assert on_two_ranks(refine, tmp_path) == [0, 0]
    for kind, (build, options) in REFINING.items():
        expected = qp.solve(build(), **options)
        for name in "0", "1", "resumed-0", "resumed-1":
            shared = qp.load(tmp_path / f"{kind}-{name}.qps")
            assert shared.resolution == expected.resolution
            assert_same_result(shared, expected)


def test_in_a_lone_process_it_is_just_solve():
    assert_same_result(qp.solve_distributed(problem(), starts=3), solve_kind("plain"))


def test_the_command_under_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    words = f"-m {launcher} -m torch_qpronto run qubit --samples 20 --starts 3".split()
    job = subprocess.run(
        [sys.executable, *words],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("Best: ") == 1
    (folder,) = (tmp_path / "runs").iterdir()
    assert len(list(folder.glob("events.*"))) == 1
    expected = qp.examples.qubit(20).solve(starts=3)
    assert_same_result(qp.load(folder / "solution.qps"), expected)
