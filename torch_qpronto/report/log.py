"""Where TensorBoard's numbers go: to a folder, or to the user's own writer."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_qpronto.storage.atomic import check_local

if TYPE_CHECKING:
    from PIL.Image import Image


def check_log(target: Any, tag: Any) -> None:
    if not isinstance(tag, str):
        raise TypeError(f"tag must be a string, such as 'x-gate', but got {tag!r}.")
    if tag and target is None:
        raise ValueError("tag names TensorBoard's curves. Pass tensorboard= too, or drop tag.")
    if is_folder(target):
        check_local(target, "tensorboard", " Or pass your own SummaryWriter for it.")
        if os.path.isfile(os.path.expanduser(target)):
            raise ValueError(f"tensorboard '{target}' is a file. Name a folder for the events.")
    elif target is not None and not hasattr(target, "add_scalar"):
        raise TypeError(
            "tensorboard must be a folder, such as 'runs/x-gate', or a SummaryWriter, "
            f"but got {target!r}."
        )


def is_folder(target: Any) -> bool:
    return isinstance(target, str | os.PathLike)


class Log:
    """Puts `tag` before every name. A user's writer is never closed.

    In a folder, two logs of one `tag` get separate runs, unless one is `resumed` by its `owner`.
    """

    def __init__(self, target: Any, tag: str, owner: str = "", resumed: bool = False) -> None:
        # Imported here, because it is slow and most solves do not need it.
        from torch_qpronto.report.events import EventFile

        self._tag, self._owner = tag, owner
        self._prefix = tag if not tag or tag.endswith("/") else f"{tag}/"
        self._open = EventFile.resumed if resumed else EventFile.begun
        self._writer, self._file = target, None
        if is_folder(target):
            self._file = self._open(full_path(target), self._prefix + "cost", owner)

    def scalars(self, scalars: Mapping[str, float], step: int) -> None:
        named = {self._prefix + name: value for name, value in scalars.items()}
        if self._file is not None:
            return self._file.add_scalars(named, step)
        for name, value in named.items():
            self._writer.add_scalar(name, value, step)

    def image(self, name: str, image: Image, step: int) -> None:
        if self._file is not None:
            return self._file.add_image(self._prefix + name, image, step)
        pixels = np.array(image.convert("RGB"))
        self._writer.add_image(self._prefix + name, pixels, step, dataformats="HWC")

    def table_row(
        self, options: Mapping[str, Any], figures: Mapping[str, float], step: int
    ) -> None:
        """One row of the HParams table. A run has room for one, so a tag gets a run of its own."""
        file = self._file
        if file is None or self._tag:
            folder = file.path.parent if file else getattr(self._writer, "log_dir", None)
            if not is_folder(folder) or not os.path.isdir(str(folder)):
                return
            name = re.sub(r"[^\w-]+", "_", self._tag)[:60] or "solve"
            file = self._open(full_path(folder) / name, "final/cost", self._owner)
        if self._tag:  # ~ sorts last, so the tag's own charts stay on the first screen
            figures = {f"~{name}": value for name, value in figures.items()}
        file.add_hparams({**options, "tag": self._tag} if self._tag else options)
        file.add_scalars(figures, step)

    def drop_steps_from(self, step: int) -> None:
        if self._file is not None and not self._tag:  # it would cut the curves of all tags
            self._file.drop_steps_from(step)

    def flush(self) -> None:
        if self._file is None:
            self._writer.flush()


def full_path(folder: Any) -> Path:
    return Path(folder).expanduser().absolute()  # a callback may change the working folder
