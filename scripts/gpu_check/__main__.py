"""Time large searches on a card, and then compare each feature with the CPU."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import sys
import time
from functools import partial
from importlib.metadata import distributions

import torch

from gpu_check import features, speed
from gpu_check.outcome import Setting, attempted

CHECKS = speed.CHECKS | features.CHECKS
MOST_WORKERS = 8


def main() -> int:
    parser = argparse.ArgumentParser("check-gpu", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"speed, features, or some of: {', '.join(CHECKS)}"
    )
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--small", action="store_true", help="few starts, and no judging of times")
    parser.add_argument("--profile", action="store_true", help="show where each search's time goes")
    parser.add_argument(
        "--seconds", default=450, type=float, help="after which the rest is dropped"
    )
    given = parser.parse_args()
    groups = {"speed": [*speed.CHECKS], "features": [*features.CHECKS]}
    names = [each for name in given.names or groups for each in groups.get(name, [name])]
    if unknown := set(names) - set(CHECKS):
        parser.error(f"there is no check named {', '.join(sorted(unknown))}.")
    if given.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no card. To try the script itself, pass --device cpu --small.")

    print(_machine(given.device))
    setting, end = Setting(given.device, given.small, given.profile), time.time() + given.seconds
    timed = [name for name in names if name in speed.CHECKS]
    workers = 1 if given.small else min(MOST_WORKERS, os.cpu_count() or 1)
    passed = _run(timed, setting, 1, end)
    passed += _run([name for name in names if name not in timed], setting, workers, end)
    missed = [name for name in names if name not in passed]
    print(f"{len(passed)} of {len(names)} passed.", f"Not: {', '.join(missed)}." * bool(missed))
    return 1 if missed else 0


def _run(names: list[str], setting: Setting, workers: int, end: float) -> list[str]:
    """Those that pass. They run in other processes, which can be ended when time is up."""
    passed: list[str] = []
    if not names:
        return passed
    with multiprocessing.get_context("spawn").Pool(min(workers, len(names))) as pool:
        checks = [(name, CHECKS[name]) for name in names]
        results = pool.imap_unordered(partial(attempted, setting=setting), checks)
        for _ in names:
            try:
                name, outcome, seconds = results.next(max(end - time.time(), 0))
            except multiprocessing.TimeoutError:
                print("Time is up.")
                break
            print(
                f"{'ok  ' if outcome.passed else 'FAIL'} {name} [{seconds:.0f} s]: {outcome.text}"
            )
            passed += [name] * outcome.passed
    return passed


def _machine(device: torch.device) -> str:
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else "No card"
    versions = {each.name: each.version for each in distributions()}
    tools = ", ".join(f"{name} {versions.get(name)}" for name in ("torch", "triton", "numba"))
    return f"{card}, {os.cpu_count()} CPUs; Python {platform.python_version()}, {tools}"


if __name__ == "__main__":
    sys.exit(main())
