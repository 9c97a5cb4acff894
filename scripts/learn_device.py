"""Fit a transmon's constants to noisy measurements, and then repair its X gate.

The device is off its data sheet in frequency, anharmonicity and drive strength. It is simulated,
and the fit sees only how often each level was found after some probes. Units are ns and rad/ns.
"""

from __future__ import annotations

import argparse

import numpy as np
import torch

import torch_qpronto as qp

# In MHz, MHz and percent: the data sheet's values and how far off they may be, and the truth.
PRIORS = {"detuning": (0, 5), "anharmonicity": (-200, 15), "gain": (100, 8)}
DEVICE = {"detuning": 3.0, "anharmonicity": -212.0, "gain": 94.0}


def transmon(detuning: float, anharmonicity: float, gain: float) -> qp.Problem:
    a = gain / 200 * np.diag(np.sqrt([1, 2]), 1)
    drift = 2e-3 * np.pi * np.diag([0, detuning, 2 * detuning + anharmonicity])
    gate = qp.Gate([[0, 1], [1, 0]], subspace=[0, 1])
    return qp.Problem(qp.System(drift, [a + a.T, 1j * (a.T - a)]), gate, 12.0, samples=24)


def main(arguments: list[str] | None = None) -> dict[str, torch.Tensor]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--probes", type=int, default=40, help="random pulses to play")
    parser.add_argument("--shots", type=int, default=1000, help="measurements after each")
    parser.add_argument("--seed", type=int, default=0, help="of the probes and the shots")
    given = parser.parse_args(arguments)

    random, device = np.random.default_rng(given.seed), transmon(**DEVICE)
    probes = qp.Pulse(random.normal(0, 0.5, (given.probes, 24, 2)), 12.0)
    counts = random.multinomial(given.shots, qp.evaluate(device, probes).populations[:, -1, :, 0])

    idle = np.tile(np.eye(2), (given.probes, 1, 1, 1))
    fitted = qp.fit(transmon, PRIORS, qp.Circuits(probes, 1, idle, idle), counts, readout=np.eye(3))
    designed = qp.solve(transmon(0, -200, 100), lambda t: [np.pi / 12, 0], infidelity=1e-9)
    repaired = qp.solve(fitted.problem, designed, infidelity=1e-9)

    before, after = (qp.evaluate(device, each).infidelity for each in (designed, repaired))
    print(
        f"{fitted}\ninfidelity on the device: {before:.1e} as designed, {after:.1e} once repaired"
    )
    named = {"fitted": fitted.values, "errors": fitted.errors, "device": DEVICE}
    tables = {name: torch.tensor(list(values.values())) for name, values in named.items()}
    return tables | {"before": before, "after": after}


if __name__ == "__main__":
    main()
