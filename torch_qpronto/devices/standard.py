"""The standard pulses, to compare with and to start from.

Each is a `Pulse` of I and Q. Its values are Rabi frequencies in cycles per unit of time, as a
`Chip` (GHz and ns) and `Spins` (Hz and s) take them.
"""

from __future__ import annotations

import cmath
import math

import torch
from torch import Tensor

from torch_qpronto.devices.constants import ANGLE, MOST_SAMPLES, TAU, Quantity
from torch_qpronto.model.convert import as_count, as_number
from torch_qpronto.results.pulse import Pulse

SIGNED = Quantity(-1e300, 1e300, "", "it is in cycles per unit of time")


def drag(
    angle: float,
    duration: float,
    samples: int,
    anharmonicity: float,
    *,
    beta: float = 0.5,
    sigma: float | None = None,
) -> Pulse:
    """A Gaussian rotation about x with its derivative on Q, for a transmon's `Drive`.

    Q = β (dI/dt) / 2πα, and the Gaussian is lowered so that it starts and ends at zero.

    Args:
        angle: Of the rotation, in radians.
        duration: In ns.
        samples: How many constant pieces.
        anharmonicity: α in GHz, which is negative for a transmon.
        beta: β. ½ cancels the error of the phase to first order, 1 cancels the leakage, and 0
            leaves a plain Gaussian.
        sigma: The Gaussian's standard deviation. By default a quarter of the duration.

    Returns:
        The `Pulse`.
    """
    times = _times(duration, samples) * duration / 2
    sigma = duration / 4 if sigma is None else as_number(sigma, "sigma")
    alpha = SIGNED.read_exact(anharmonicity, "anharmonicity")[..., None]
    if (alpha == 0).any():
        raise ValueError("anharmonicity is zero, so no pulse can spare level 2. Check it.")
    gauss = (-(times**2) / (2 * sigma**2)).exp()
    lowered = gauss - math.exp(-(duration**2) / (8 * sigma**2))
    height = ANGLE.read_exact(angle, "angle")[..., None] / (TAU * duration * lowered.mean())
    slope = -times / sigma**2 * gauss
    beta_ = SIGNED.read_exact(beta, "beta")[..., None]
    return _pulse(height * (lowered + 1j * beta_ * slope / (TAU * alpha)), duration)


def bb1(angle: float, duration: float, samples: int) -> Pulse:
    """Wimperis's rotation about x, whose error grows as the sixth power of the drive's.

    It is π at the phase φ, 2π at 3φ, π at φ and then `angle` at 0, for cos φ = −angle / 4π. Each
    part gets whole samples and its exact area, so their amplitudes may differ a little.

    Args:
        angle: Of the rotation, in radians.
        duration: The amplitude is (|angle| + 4π) / (2π duration).
        samples: How many constant pieces.

    Returns:
        The `Pulse`.
    """
    angle = float(ANGLE.read_exact(angle, "angle"))
    _times(duration, samples, least=5)
    phase = math.acos(-angle / (2 * TAU))
    areas = [math.pi * cmath.exp(1j * phase), TAU * cmath.exp(3j * phase)]
    areas += [areas[0], angle + 0j]
    half_turn = max(1, min(round(samples / (4 + abs(angle) / math.pi)), (samples - 1) // 4))
    counts = torch.tensor([half_turn, 2 * half_turn, half_turn, samples - 4 * half_turn])
    levels = torch.tensor(areas, dtype=torch.complex128) / counts * samples / (TAU * duration)
    return _pulse(levels.repeat_interleave(counts), duration)


def corpse(angle: float, duration: float, samples: int) -> Pulse:
    """Cummins and Jones's rotation about x, which cancels a detuning to first order.

    It is 2π + θ/2 − k along x, 2π − 2k along −x and θ/2 − k along x, for sin k = sin(θ/2) / 2. A
    sample that spans two parts holds their mean.

    Args:
        angle: θ, in radians.
        duration: The amplitude is the sum of the three angles, over 2π duration.
        samples: How many constant pieces.

    Returns:
        The `Pulse`.
    """
    angle = float(ANGLE.read_exact(angle, "angle"))
    _times(duration, samples, least=3)
    half = abs(angle) / 2
    k = math.asin(math.sin(half) / 2)
    first, second, third = TAU + half - k, TAU - 2 * k, half - k
    swept = torch.linspace(0, first + second + third, samples + 1, dtype=torch.float64)
    turned = swept - 2 * (swept - first).clamp(0, second)
    return _pulse(math.copysign(samples, angle) * turned.diff() / (TAU * duration) + 0j, duration)


def wurst(
    amplitude: float, sweep: float, duration: float, samples: int, *, order: float = 20
) -> Pulse:
    """An adiabatic inversion by an even sweep, under the envelope 1 − |sin(πx / 2)|^order.

    Here x runs from −1 to 1.

    Args:
        amplitude: The peak Rabi frequency.
        sweep: The frequency runs from −sweep / 2 to sweep / 2.
        duration: In the unit of time that the frequencies have.
        samples: How many constant pieces.
        order: The higher it is, the flatter the top.

    Returns:
        The `Pulse`.
    """
    x = _times(duration, samples)
    envelope = 1 - (math.pi / 2 * x).sin().abs() ** as_number(order, "order")
    return _swept(amplitude, envelope, sweep, x**2 / 2, duration)


def hyperbolic_secant(
    amplitude: float, sweep: float, duration: float, samples: int, *, truncation: float = 0.01
) -> Pulse:
    """An adiabatic inversion with the envelope sech βx and the frequency (sweep / 2) tanh βx.

    Here x runs from −1 to 1. It inverts the band of width `sweep`, with sharp edges.

    Args:
        amplitude: The peak Rabi frequency.
        sweep: The width of the band.
        duration: In the unit of time that the frequencies have.
        samples: How many constant pieces.
        truncation: sech β, the envelope at both ends.

    Returns:
        The `Pulse`.
    """
    x = _times(duration, samples)
    if as_number(truncation, "truncation") >= 1:
        raise ValueError(f"truncation must be below 1, such as 0.01, but got {truncation}.")
    beta = math.acosh(1 / truncation)
    return _swept(amplitude, 1 / (beta * x).cosh(), sweep, (beta * x).cosh().log() / beta, duration)


def _swept(
    amplitude: float, envelope: Tensor, sweep: float, integral: Tensor, duration: float
) -> Pulse:
    """`integral` is that of the frequency over x, in units of sweep / 2."""
    width = SIGNED.read_exact(sweep, "sweep")[..., None]
    if (width.abs() * duration > len(envelope)).any():
        raise ValueError(
            f"{len(envelope)} samples cannot play a sweep of {float(width.abs().max()):g} in a "
            f"duration of {duration:g}. Check the units, or use several times sweep × duration."
        )
    peak = SIGNED.read_exact(amplitude, "amplitude")[..., None]
    return _pulse(peak * envelope * (1j * TAU * width * duration / 4 * integral).exp(), duration)


def _times(duration: float, samples: int, least: int = 1) -> Tensor:
    """The samples' middles, on a scale from −1 to 1."""
    as_number(duration, "duration")
    if as_count(samples, "samples", least) > MOST_SAMPLES:
        raise ValueError(f"samples must be at most {MOST_SAMPLES:,}, but got {samples}. Lower it.")
    return (2 * torch.arange(samples, dtype=torch.float64) + 1) / samples - 1


def _pulse(signal: Tensor, duration: float) -> Pulse:
    return Pulse(torch.view_as_real(signal), torch.tensor(duration, dtype=torch.float64))
