"""The control lines of a superconducting chip."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_qpronto.devices.constants import GAIN, Quantity

RABI_LIMIT = Quantity(1e-6, 2, "GHz", "80 MHz is 0.08")
CARRIER = Quantity(1e-3, 100, "GHz", "5,014 MHz is 5.014")
FLUX_BOUND = Quantity(-10, 10, "GHz or flux quanta", "a shift of −450 MHz is -0.45")


class Drive:
    """A microwave drive, which adds (I cos 2πft − Q sin 2πft)(a + a†) to H / 2π.

    Its two inputs are the instrument's I and Q, in GHz. |I + iQ| is the Rabi frequency.

    Args:
        mode: The name of the mode that it is wired to.
        limit: The largest |I + iQ|, in GHz.
        frequency: f in GHz, or the name of the mode whose dressed frequency it has. By default
            that is its own mode.
        gain: Multiplies I and Q on their way. A `Range` gives a pulse that forgives its error.
    """

    inputs = 2

    def __init__(
        self, mode: str, limit: Any = None, frequency: Any = None, *, gain: Any = 1.0
    ) -> None:
        self.mode = _as_name(mode, "Drive")
        self.limit = None if limit is None else RABI_LIMIT.read_exact(limit, "Drive's limit")
        self.gain = GAIN.read(gain, "Drive's gain")
        frequency = mode if frequency is None else frequency
        if not isinstance(frequency, str):
            frequency = CARRIER.read_exact(frequency, "Drive's frequency")
        self.frequency: str | Tensor = frequency

    @property
    def name(self) -> str:
        """In plots and files: "a" at the mode's own frequency, and "a_at_b" at that of b."""
        if isinstance(self.frequency, str):
            return self.mode if self.frequency == self.mode else f"{self.mode}_at_{self.frequency}"
        return f"{self.mode}_tone"

    def __repr__(self) -> str:
        return f"Drive({self.name!r})"


class FluxDrive:
    """A flux line, which moves a mode's frequency.

    Its one input is the shift of the frequency, in GHz. If the mode is a `Transmon` with a
    `max_frequency`, the input is the flux beyond where it idles, in flux quanta, and positive flux
    lowers the frequency.

    Args:
        mode: The name of the mode that it is wired to.
        limit: The largest size of the input, or its bounds as a tuple (lower, upper).
        gain: Multiplies the input on its way. A `Range` gives a pulse that forgives its error.
    """

    inputs = 1

    def __init__(self, mode: str, limit: Any = None, *, gain: Any = 1.0) -> None:
        self.mode = _as_name(mode, "FluxDrive")
        self.gain = GAIN.read(gain, "FluxDrive's gain")
        self.bounds: tuple[Tensor, Tensor] | None = None
        if isinstance(limit, tuple) and len(limit) == 2:
            lower, upper = (FLUX_BOUND.read_exact(end, "FluxDrive's limit") for end in limit)
            self.bounds = lower, upper
        elif limit is not None:
            size = FLUX_BOUND.read_exact(limit, "FluxDrive's limit")
            self.bounds = -size, size
        if self.bounds is not None:
            lower, upper = self.bounds
            if ((lower > 0) | (upper < 0) | (lower >= upper)).any():
                raise ValueError(
                    f"FluxDrive's limit is {limit!r}, but a pulse starts and ends at zero. Pass a "
                    "positive number, or bounds around zero such as (-0.45, 0.05)."
                )

    @property
    def name(self) -> str:
        """In plots and files."""
        return f"{self.mode}_flux"

    def __repr__(self) -> str:
        return f"FluxDrive({self.mode!r})"


def _as_name(mode: Any, kind: str) -> str:
    if not isinstance(mode, str):
        raise TypeError(f"{kind}'s mode must be its name in the chip, such as 'a', not {mode!r}.")
    return mode
