"""A network learns X rotations of a transmon, for any detuning and angle. The solver polishes them.

Units are ns and rad/ns.
"""

from __future__ import annotations

import argparse
import math

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torch_qpronto as qp

SAMPLES = 16
LOWER = torch.tensor([[0, 1, 0], [0, 0, math.sqrt(2)], [0, 0, 0]], dtype=torch.complex128)
NUMBER = LOWER.mH @ LOWER
ANHARMONIC = -2 * math.pi * 0.2 * (NUMBER @ NUMBER - NUMBER) / 2
QUADRATURES = [(LOWER + LOWER.mH) / 2, 1j * (LOWER.mH - LOWER) / 2]
X = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex128)


def rotation(settings: Tensor) -> qp.Problem:
    """`settings` (..., 2) in [−1, 1] give detunings of ±20 MHz and angles from π/4 to 3π/4."""
    detuning, angle = settings[..., None, None].unbind(-3)
    system = qp.System(ANHARMONIC + 2 * math.pi * 0.02 * detuning * NUMBER, QUADRATURES)
    gate = qp.Gate(torch.matrix_exp(-0.5j * math.pi * (2 + angle) / 4 * X), subspace=[0, 1])
    return qp.Problem(system, gate, duration=8.0, samples=SAMPLES, costs=[qp.Effort(0.02)])


def draw_settings(count: int) -> Tensor:
    return 2 * torch.rand(count, 2) - 1


def train(steps: int, writer: SummaryWriter) -> torch.nn.Module:
    """The loss is the problem's own cost, so training needs neither solves nor labels."""
    network = torch.nn.Sequential(
        torch.nn.Linear(2, 64),
        torch.nn.SiLU(),
        torch.nn.Linear(64, 2 * SAMPLES),
        torch.nn.Unflatten(-1, (SAMPLES, 2)),
    )
    torch.nn.init.zeros_(network[2].weight)
    torch.nn.init.zeros_(network[2].bias)
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    for step in range(steps):
        settings = draw_settings(32)
        scored = qp.evaluate(rotation(settings), network(settings))
        optimiser.zero_grad()
        scored.cost.mean().backward()
        optimiser.step()
        schedule.step()
        writer.add_scalar("train/cost", scored.cost.mean().item(), step)
        writer.add_scalar("train/infidelity", scored.infidelity.mean().item(), step)
    return network


@torch.no_grad()
def compare(network: torch.nn.Module, count: int, writer: SummaryWriter) -> dict[str, qp.Solution]:
    """On settings that the network has not seen."""
    settings = draw_settings(count)
    results = {"network alone": qp.evaluate(rotation(settings), network(settings))}
    for name, guess in {"network": network(settings), "random": None}.items():
        polish = qp.nn.OptimalPulse(rotation, tensorboard=writer, tag=f"from-{name}")
        polish(settings, guess=guess)
        results[f"{name} guess"] = polish.solution
    return results


def main(arguments: list[str] | None = None) -> dict[str, qp.Solution]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="of training")
    parser.add_argument("--unseen", type=int, default=100, help="problems to compare guesses on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="runs/learn-pulses", help="the folder for TensorBoard")
    given = parser.parse_args(arguments)

    torch.manual_seed(given.seed)
    with SummaryWriter(given.out) as writer:
        results = compare(train(given.steps, writer), given.unseen, writer)
    print(f"{'Means':14} {'iterations':>10} {'cost':>10} {'infidelity':>10}")
    for name, solution in results.items():
        iterations = solution.iterations.double().mean()
        cost, infidelity = solution.cost.mean(), solution.infidelity.mean()
        print(f"{name:14} {iterations:10.1f} {cost:10.3e} {infidelity:10.2e}")
    return results


if __name__ == "__main__":
    main()
