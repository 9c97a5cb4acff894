"""Replace a file in one step, so that a crash leaves either the old contents or the new."""

from __future__ import annotations

import glob
import os
import re
import shutil
import threading
from contextlib import suppress
from pathlib import Path

import psutil

_NAME_CHARACTERS = 50  # of the target in a draft's name, which must fit the file system's limit
_one_draft_per_process = threading.Lock()


def check_local(path: str | os.PathLike[str], name: str, remedy: str = "") -> None:
    """Python would take gs://bucket for a folder named gs: in the current one."""
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", os.fspath(path)):
        raise ValueError(
            f"{name} '{path}' is a URL, and only local files are written. Name a local path, and "
            f"copy it from there.{remedy}"
        )


def write_atomically(path: str | os.PathLike[str], contents: bytes) -> None:
    """Write `contents` to `path`, creating its folders. On an `OSError`, the old file is whole."""
    check_local(path, "The path")
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        # A pipe or a device is written to, never replaced. A folder raises here.
        target.write_bytes(contents)
        return
    target = Path(os.path.realpath(target))  # a symbolic link stays a link
    target.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{target.name[:_NAME_CHARACTERS]}.draft-"
    with _one_draft_per_process:
        _remove_abandoned_drafts(target.parent, prefix)
        _replace(target, target.with_name(f"{prefix}{os.getpid()}"), contents)
    _flush_folder(target.parent)


def _replace(target: Path, draft: Path, contents: bytes) -> None:
    try:
        with draft.open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there may be no old file, or no permissions on this file system
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:  # name the user's file, not its draft
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _remove_abandoned_drafts(folder: Path, prefix: str) -> None:
    """A killed process cannot clean up after itself, so the next writer does."""
    for draft in folder.glob(glob.escape(prefix) + "*"):
        writer = draft.name.removeprefix(prefix)
        with suppress(OSError, OverflowError):
            if writer.isdecimal() and not psutil.pid_exists(int(writer)):
                draft.unlink()


def _flush_folder(folder: Path) -> None:
    """Make the rename survive a power cut, on the systems that let a folder be flushed."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
