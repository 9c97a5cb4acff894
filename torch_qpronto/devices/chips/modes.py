"""The modes of a superconducting chip, in GHz and ns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.devices.constants import (
    TAU,
    Constant,
    Quantity,
    Values,
    ends,
    middle,
    read_coherence,
    scaled,
)
from torch_qpronto.linalg.eigen import eigh
from torch_qpronto.model.convert import as_count, broadcast_batches

FREQUENCY = Quantity(0.1, 100, "GHz", "5,114 MHz is 5.114")
ANHARMONICITY = Quantity(-1.2, -1e-3, "GHz", "−330 MHz is -0.33, without 2π")
KERR = Quantity(-2, 2, "GHz", "−5 kHz is -5e-6")
CIRCUIT_ENERGY = Quantity(0.01, 100, "GHz", "E / h = 900 MHz is 0.9")
FLUX = Quantity(-2, 2, "flux quanta", "a phase of π is 0.5")
ASYMMETRY = Quantity(0, 0.999, "", "it is (EJ1 − EJ2) / (EJ1 + EJ2)")
COHERENCE = Quantity(1, math.inf, "ns", "120 µs is 120e3")

OSCILLATOR_STATES = 150  # in which a fluxonium is diagonalised


def lowering(levels: int) -> Tensor:
    """An oscillator's a."""
    return torch.arange(1, levels, dtype=torch.float64).sqrt().diag(1)


class Mode:
    """One degree of freedom of a `Chip`."""

    is_qubit = True  # whether gates act on it by default
    is_ladder = True  # whether its charge joins only neighbouring levels, as a + a† does
    first_levels = 4  # that the solver tries under a drive

    def __init__(self, constants: dict[str, Constant], t1: Any, t2: Any, levels: Any) -> None:
        kind = type(self).__name__
        self.constants = constants | read_coherence(t1, t2, COHERENCE, kind)
        self.levels = None if levels is None else as_count(levels, f"{kind}'s levels", 2)
        broadcast_batches({name: middle(value).shape for name, value in self.constants.items()})

    def spectrum(self, values: Values, levels: int) -> tuple[Tensor, Tensor]:
        """The energies (..., levels), and the charge operator with ⟨0|charge|1⟩ = 1."""
        n, a = torch.arange(levels, dtype=torch.float64), lowering(levels)
        frequency, anharmonicity = values["frequency"], values["anharmonicity"]
        return frequency[..., None] * n + anharmonicity[..., None] * n * (n - 1) / 2, a + a.T

    def energies(self, levels: int = 4) -> Tensor:
        """The mode's own lowest energies above its ground state.

        Args:
            levels: How many.

        Returns:
            The energies `(..., levels)` in GHz, at the middle of any `Range`.
        """
        values = {name: middle(value) for name, value in self.constants.items()}
        return self.spectrum(values, as_count(levels, "levels", 2))[0][..., :levels]

    def __repr__(self) -> str:
        shown = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in self.constants.items()}
        listed = ", ".join(f"{name}={value!r:.40}" for name, value in shown.items())
        return f"{type(self).__name__}({listed})"


class Transmon(Mode):
    """A Kerr oscillator, H / 2π = f n + α n(n − 1) / 2.

    Each constant may be a tensor, which gives gradients and batches, or a `Range`.

    Args:
        frequency: f, the bare 0–1 frequency where it idles, in GHz.
        anharmonicity: α in GHz, which is negative.
        t1: The time of energy decay, in ns.
        t2: The time of coherence, in ns. It includes the part that `t1` causes.
        levels: How many to model. By default the solver chooses, and checks with one more.
        max_frequency: The frequency at zero flux. It gives the transmon the flux curve
            f(Φ) = (f_max − α)(cos² πΦ + d² sin² πΦ)^¼ + α, on which it idles at a Φ from 0 to ½.
            A `FluxDrive` then plays flux instead of a shift of the frequency.
        asymmetry: d, of the two junctions.
    """

    def __init__(
        self,
        frequency: Any,
        anharmonicity: Any,
        t1: Any = None,
        t2: Any = None,
        levels: int | None = None,
        *,
        max_frequency: Any = None,
        asymmetry: Any = None,
    ) -> None:
        kind = type(self).__name__
        constants = {
            "frequency": FREQUENCY.read(frequency, f"{kind}'s frequency"),
            "anharmonicity": ANHARMONICITY.read(anharmonicity, f"{kind}'s anharmonicity"),
        }
        if max_frequency is not None:
            constants["max_frequency"] = FREQUENCY.read(max_frequency, f"{kind}'s max_frequency")
            constants["asymmetry"] = ASYMMETRY.read(
                0 if asymmetry is None else asymmetry, f"{kind}'s asymmetry"
            )
        elif asymmetry is not None:
            raise ValueError(f"{kind}'s asymmetry shapes its flux curve. Pass max_frequency too.")
        super().__init__(constants, t1, t2, levels)
        lowest, highest = ends(constants["frequency"])
        if (lowest + 3 * ends(constants["anharmonicity"])[0] <= 0).any():
            raise ValueError(
                f"{kind}'s anharmonicity is over a third of its frequency, which no transmon has. "
                "Give both in GHz, and the frequency in the lab's frame."
            )
        if max_frequency is not None:
            values = {name: middle(value).detach() for name, value in constants.items()}
            too_low = lowest < flux_curve(torch.tensor(0.5), values)
            if (highest > ends(constants["max_frequency"])[0]).any() or too_low.any():
                raise ValueError(
                    f"{kind}'s frequency is not on its flux curve. It must be at most "
                    "max_frequency, and no lower than its asymmetry allows."
                )


def flux_curve(flux: Tensor, values: Values) -> Tensor:
    """A transmon's frequency at `flux`, in flux quanta."""
    top, alpha = values["max_frequency"], values["anharmonicity"]
    squared = 1 - (1 - values["asymmetry"] ** 2) * torch.sin(math.pi * flux) ** 2
    return (top - alpha) * squared**0.25 + alpha


def flux_at(frequency: Tensor, values: Values) -> Tensor:
    """The inverse of `flux_curve`, from 0 to ½."""
    top, alpha = values["max_frequency"], values["anharmonicity"]
    sine = (1 - ((frequency - alpha) / (top - alpha)) ** 4) / (1 - values["asymmetry"] ** 2)
    return sine.clamp(1e-300, 1).sqrt().asin() / math.pi  # √0 has no slope


class Coupler(Transmon):
    """A `Transmon` that joins qubits. Gates leave it in its ground state."""

    is_qubit = False


class Resonator(Mode):
    """An oscillator, H / 2π = f n + K n(n − 1) / 2. Gates leave it empty, unless they are `on` it.

    Args:
        frequency: f, in GHz.
        t1: The lifetime of a photon, 1 / κ, in ns.
        t2: The time of coherence, in ns.
        levels: How many to model. By default the solver chooses, and checks with one more.
        kerr: K in GHz, of either sign.
    """

    is_qubit = False

    def __init__(
        self,
        frequency: Any,
        t1: Any = None,
        t2: Any = None,
        levels: int | None = None,
        *,
        kerr: Any = 0.0,
    ) -> None:
        constants = {
            "frequency": FREQUENCY.read(frequency, "Resonator's frequency"),
            "anharmonicity": KERR.read(kerr, "Resonator's kerr"),
        }
        super().__init__(constants, t1, t2, levels)


class Fluxonium(Mode):
    """H / 2π = 4 EC n² + EL φ² / 2 − EJ cos(φ + 2πΦ).

    Drives and couplings act on its charge n, scaled so that ⟨0|n|1⟩ = 1 as for a + a†. Its drives
    are not weak beside its frequency, and n joins distant levels. So a chip that has one is
    modelled in the lab's frame, with no rotating-wave approximation for its drives.

    Args:
        ej: EJ / h, in GHz.
        ec: EC / h, in GHz.
        el: EL / h, in GHz.
        flux: Φ, in flux quanta.
        t1: The time of energy decay, in ns.
        t2: The time of coherence, in ns.
        levels: How many to model. By default the solver chooses, and checks with one more.
        inductive: Whether drives and couplings act on φ instead, scaled likewise. A heavy
            fluxonium needs that, since its charge hardly joins 0 to 1.
    """

    is_ladder = False
    first_levels = 5  # one more then is level 5, which the charge joins to 0 as it does 3

    def __init__(
        self,
        ej: Any,
        ec: Any,
        el: Any,
        flux: Any = 0.5,
        t1: Any = None,
        t2: Any = None,
        levels: int | None = None,
        *,
        inductive: bool = False,
    ) -> None:
        if not isinstance(inductive, bool):
            raise TypeError(f"Fluxonium's inductive must be True or False, but got {inductive!r}.")
        self.inductive = inductive
        energies = {"ej": ej, "ec": ec, "el": el}
        constants = {k: CIRCUIT_ENERGY.read(v, f"Fluxonium's {k}") for k, v in energies.items()}
        super().__init__(constants | {"flux": FLUX.read(flux, "Fluxonium's flux")}, t1, t2, levels)

    def spectrum(self, values: Values, levels: int) -> tuple[Tensor, Tensor]:
        if levels > OSCILLATOR_STATES // 5:
            raise ValueError(
                f"A Fluxonium has at most {OSCILLATOR_STATES // 5} levels here, but {levels} were "
                "asked for. Lower levels."
            )
        ej, ec, el, flux = (values[name][..., None] for name in ("ej", "ec", "el", "flux"))
        # In the states of the LC oscillator, φ = (2 EC / EL)^¼ (a + a†), and n ∝ i(a† − a).
        points, waves = _position_basis()
        cosine = torch.cos((2 * ec / el) ** 0.25 * points + TAU * flux)
        harmonic = (8 * ec * el).sqrt() * torch.arange(OSCILLATOR_STATES)
        energies, kets = eigh(
            harmonic.diag_embed() - (waves * (ej * cosine)[..., None, :]) @ waves.T
        )
        kets, a = kets[..., :levels], lowering(OSCILLATOR_STATES)
        charge = (
            kets.mT @ (a.T + a) @ kets + 0j if self.inductive else 1j * (kets.mT @ (a.T - a) @ kets)
        )
        # Each level gets the phase that makes ⟨k|n|k + 1⟩ positive.
        steps = -charge.detach().diagonal(1, -2, -1).angle()
        phases = (1j * torch.nn.functional.pad(steps.cumsum(-1), (1, 0))).exp()
        charge = phases.conj()[..., None] * charge * phases[..., None, :]
        return energies[..., :levels] - energies[..., :1], scaled(1 / charge[..., 0, 1], charge)


@cache
def _position_basis() -> Sequence[Tensor]:
    """The eigenvalues and eigenvectors of a + a†."""
    with torch.inference_mode(False):
        a = lowering(OSCILLATOR_STATES)
        return eigh(a + a.T)
