"""A solve that is killed at any moment resumes to the uninterrupted result."""

import os
import signal
import sys

import numpy as np
import pytest
from events import steps
from processes import context, exit_code, needs_fork, start
from solve_kinds import assert_same_result, solve_kind

from torch_qpronto.driver import checkpoint

pytestmark = needs_fork
OPTIONS = {"starts": 2, "batch_size": 1, "max_iterations": 6}


def solve_until_killed(kind, folder, fatal_call, calls):
    """Moments are counted in Python's calls, so that they do not depend on the machine's load."""
    checkpoint.LEAST_INTERVAL, checkpoint.WRITING_SHARE = 0, float("inf")
    count = 0

    def count_calls(frame, event, argument):
        nonlocal count
        count += "torch_qpronto" in frame.f_code.co_filename
        if count == fatal_call:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.settrace(count_calls)
    solve_kind(kind, checkpoint=folder / "run.qpc", **OPTIONS)
    calls.value = count


@pytest.mark.parametrize(("kind", "kills"), [("limited", 20), ("continuous", 4)])
def test_sigkill_at_random_moments(kind, kills, tmp_path):
    whole, calls = solve_kind(kind, **OPTIONS), context().Value("q")
    assert exit_code(start(solve_until_killed, kind, tmp_path, -1, calls)) == 0
    repeated = set()
    for moment in np.random.default_rng(0).integers(1, int(0.9 * calls.value), kills):
        folder, seen = tmp_path / str(moment), []
        assert exit_code(start(solve_until_killed, kind, folder, moment, calls)) == -signal.SIGKILL
        resumed = solve_kind(
            kind, checkpoint=folder / "run.qpc", callbacks=[seen.append], **OPTIONS
        )
        assert_same_result(resumed, whole)
        assert [file.name for file in folder.iterdir()] == ["run.qpc"]
        repeated.add(len(seen))
    assert len(repeated) > 1  # the runs did keep their progress


def solve_until_third_write(folder, step):
    checkpoint.LEAST_INTERVAL, checkpoint.WRITING_SHARE = 0, float("inf")
    original, seen = getattr(os, step), []

    def die_or_go_on(*arguments):
        if len(seen) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(os, step, die_or_go_on)
    solve_kind("plain", checkpoint=folder / "run.qpc", tensorboard=folder, callbacks=[seen.append])


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_sigkill_inside_a_write_leaves_the_last_checkpoint_and_whole_curves(step, tmp_path):
    assert exit_code(start(solve_until_third_write, tmp_path, step)) == -signal.SIGKILL
    assert steps(tmp_path) == [1, 2, 3]
    seen = []
    options = {"checkpoint": tmp_path / "run.qpc", "tensorboard": tmp_path}
    resumed = solve_kind("plain", callbacks=[seen.append], **options)
    assert seen[0].iteration == 3
    assert_same_result(resumed, solve_kind("plain"))
    assert steps(tmp_path) == list(range(1, seen[-1].iteration + 1))
    assert not list(tmp_path.glob(".*"))
