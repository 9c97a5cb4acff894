"""TensorBoard's event files, and the run that each solve gets in a folder.

A `SummaryWriter` starts a thread and queues one event for each number, which takes longer than a
small solve. This appends one event for each step.
"""

from __future__ import annotations

import itertools
import os
import re
import secrets
import time
import zlib
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

from PIL.Image import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter

_PREFIX, _MARK = "events.out.tfevents.", ".qpronto-"
_LATER_RUN = re.compile(r"run-(\d+)")
_HEAD = 2**16  # bytes of another writer's file, within which its curves have begun


class EventFile:
    """Its name ends in digests of the `curve` that it holds and of its `owner`, who may resume."""

    def __init__(self, run: Path, curve: str, owner: str, second: int = 0) -> None:
        run.mkdir(parents=True, exist_ok=True)
        second = max(second, int(time.time()))
        self.path = run / f"{_PREFIX}{second}.{secrets.token_hex(4)}{_suffix(curve, owner)}"
        self._append(Event(file_version="brain.Event:2"))

    @classmethod
    def begun(cls, folder: Path, curve: str, owner: str = "") -> EventFile:
        """In `folder` itself, or in its run-2, run-3, … if the curve is there already."""
        file = cls(folder, curve, owner)  # first, so that two solves cannot both find it free
        if not any(_holds(other, curve) for other in _files(folder) if other != file.path):
            return file
        file.path.unlink()
        numbers = itertools.count(max(_later_runs(folder), default=1) + 1)
        while True:
            try:
                (run := folder / f"run-{next(numbers)}").mkdir()
                return cls(run, curve, owner)
            except FileExistsError:
                continue

    @classmethod
    def resumed(cls, folder: Path, curve: str, owner: str) -> EventFile:
        """In the owner's latest run. Files of the first release name no owner."""
        runs = [folder / f"run-{number}" for number in sorted(_later_runs(folder), reverse=True)]
        for run in [*runs, folder]:
            files = [file for file in _files(run) if _holds(file, curve)]
            if any(f.name.endswith(_suffix(curve, owner)) or _MARK not in f.name for f in files):
                # Readers take the files in the order of the seconds in their names.
                seconds = (file.name.removeprefix(_PREFIX).partition(".")[0] for file in files)
                latest = max(map(int, filter(str.isdecimal, seconds)), default=0)
                return cls(run, curve, owner, latest + 1)
        return cls.begun(folder, curve, owner)

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        event = Event(step=step)
        for tag, value in scalars.items():
            event.summary.value.add(tag=tag, simple_value=value)
        self._append(event)

    def add_image(self, tag: str, image: Image, step: int) -> None:
        png = BytesIO()
        image.save(png, "png", compress_level=1)
        encoded = Summary.Image(
            height=image.height,
            width=image.width,
            colorspace=3,
            encoded_image_string=png.getvalue(),
        )
        self._append(Event(step=step, summary=Summary(value=[{"tag": tag, "image": encoded}])))

    def add_hparams(self, options: Mapping[str, Any]) -> None:
        """With no list of metrics, TensorBoard's table offers the last value of every curve."""
        data = HParamsPluginData()
        for name, value in options.items():
            kind = "string_value" if isinstance(value, str) else "number_value"
            setattr(data.session_start_info.hparams[name], kind, value)
        described = metadata.create_summary_metadata(data)
        value = Summary.Value(tag=metadata.SESSION_START_INFO_TAG, metadata=described)
        self._append(Event(summary=Summary(value=[value])))

    def drop_steps_from(self, step: int) -> None:
        """Some readers take the first restart in a folder for the run's start, so there are two."""
        self._append(*[Event(step=step, session_log=SessionLog(status=SessionLog.START))] * 2)

    def _append(self, *events: Event) -> None:
        """At once, or a killed run would leave a gap between its events and its checkpoint."""
        with open(self.path, "ab") as file:
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())


def _suffix(curve: str, owner: str | None = None) -> str:
    texts = [curve] if owner is None else [curve, owner]
    return _MARK + "-".join(f"{zlib.crc32(os.fsencode(text)):08x}" for text in texts)


def _names(folder: Path) -> list[str]:
    return os.listdir(folder) if folder.is_dir() else []


def _files(run: Path) -> list[Path]:
    return [run / name for name in _names(run) if name.startswith(_PREFIX)]


def _later_runs(folder: Path) -> list[int]:
    return [int(match[1]) for match in map(_LATER_RUN.fullmatch, _names(folder)) if match]


def _holds(file: Path, curve: str) -> bool:
    if _MARK in file.name:
        return _suffix(curve) in file.name
    with file.open("rb") as events:
        return Summary.Value(tag=curve).SerializeToString() in events.read(_HEAD)
