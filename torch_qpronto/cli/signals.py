"""Let SIGTERM stop a solve as Ctrl-C does: with its checkpoint and its best pulse saved."""

from __future__ import annotations

import signal
from types import FrameType
from typing import Any


class StopSignals:
    """Inside this context the first signal interrupts. After that, only Ctrl-C does."""

    def __init__(self) -> None:
        self.received: int | None = None
        self.saving = False

    def __enter__(self) -> StopSignals:
        numbers = (signal.SIGINT, signal.SIGTERM)
        self._previous = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *exception: Any) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    @property
    def exit_code(self) -> int:
        """What a shell reports for a process that the signal ended."""
        return 128 + (self.received or signal.SIGINT)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        insistent = self.received is not None and number == signal.SIGINT
        first = self.received is None and not self.saving
        self.received = self.received or number
        if first or insistent:
            raise KeyboardInterrupt
