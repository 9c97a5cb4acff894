"""The container of solutions and checkpoints: safetensors, with a checksummed JSON manifest.

Nothing is unpickled, so loading cannot run code. Tensors are stored without their device or
gradients. The header's metadata has one key, `torch_qpronto`, whose value is the manifest:

| Field | Meaning |
|---|---|
| `kind` | What the file holds |
| `version` | The format version of that kind |
| `complex` | The names of the complex tensors, which are stored with a last axis of (re, im) |
| `facts` | Everything that is not a tensor. Numbers may be `NaN` or `Infinity` |
| `sha256` | A checksum of these fields, and of each tensor's name, dtype, shape and bytes |

A file that is truncated, fails its checksum, comes from another program, holds another kind or has
a newer version gets a `ValueError` that says which.

Every release opens the files of all earlier ones. A file that lacks a field of the first release is
refused as damaged. A change that defaults cannot cover needs a higher `FORMAT_VERSION`, and code
that reads the old one. `python tests/stored_files.py` then adds small files of the new version to
`tests/data/`, where the tests open those of every version.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torch_qpronto.storage.atomic import write_atomically

_MANIFEST_KEY = "torch_qpronto"
_LENGTH_BYTES = 8  # safetensors opens with the length of its header
_SIGNATURE = b'{"__metadata__":{"torch_qpronto":'
_MANIFEST_TYPES = {"kind": str, "version": int, "complex": list, "facts": dict, "sha256": str}


@dataclass(frozen=True, eq=False)
class Archive:
    """What a file held. The tensors are on the CPU and do not depend on the file."""

    version: int
    tensors: dict[str, Tensor]
    facts: dict[str, Any]


def write_archive(
    path: str | PathLike[str],
    kind: str,
    version: int,
    tensors: Mapping[str, Tensor],
    facts: Mapping[str, Any],
) -> None:
    """Store `tensors` and JSON-able `facts` atomically. A failed write raises `OSError`."""
    stored = {name: _storable(tensor) for name, tensor in tensors.items()}
    manifest = {
        "kind": kind,
        "version": version,
        "complex": [name for name, tensor in tensors.items() if tensor.is_complex()],
        "facts": dict(facts),
    }
    manifest["sha256"] = _checksum(manifest, stored)
    write_atomically(path, safetensors.torch.save(stored, {_MANIFEST_KEY: json.dumps(manifest)}))


def read_archive(path: str | PathLike[str], kind: str, newest_version: int) -> Archive:
    """Read an archive of this `kind`, or raise a `ValueError` that says what the file is."""
    path = Path(path).expanduser()
    try:
        with _open(path, kind) as file:
            manifest = _parse_manifest(path, kind, file.metadata())
            _check_kind_and_version(path, manifest, kind, newest_version)
            # Copies, because safetensors maps the file, which a later write may change.
            stored = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise _unreadable(path, kind) from error
    if manifest.pop("sha256") != _checksum(manifest, stored):
        raise _damaged(path, "is corrupted: its checksum does not match its contents")
    tensors = {
        name: torch.view_as_complex(tensor) if name in manifest["complex"] else tensor
        for name, tensor in stored.items()
    }
    return Archive(manifest["version"], tensors, manifest["facts"])


def is_archive(path: str | PathLike[str]) -> bool:
    return _first_bytes(Path(path).expanduser())[_LENGTH_BYTES:] == _SIGNATURE


def _storable(tensor: Tensor) -> Tensor:
    """A real, dense copy on the CPU: safetensors refuses complex128 and shared memory."""
    tensor = tensor.detach().to_dense().resolve_conj().resolve_neg()
    real = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return torch.empty(real.shape, dtype=real.dtype, device="cpu").copy_(real)


def _checksum(manifest: Mapping[str, Any], stored: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(manifest).encode())
    for name, tensor in sorted(stored.items()):
        digest.update(json.dumps([name, str(tensor.dtype), list(tensor.shape)]).encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _open(path: Path, kind: str) -> Any:
    # Python's own errors for a missing file or a folder are clearer than those of safetensors.
    if not _first_bytes(path):
        raise _damaged(path, f"is empty or truncated, and holds no {kind}")
    return safetensors.safe_open(path, framework="pt", device="cpu")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LENGTH_BYTES + len(_SIGNATURE))


def _parse_manifest(path: Path, kind: str, metadata: Mapping[str, str] | None) -> dict[str, Any]:
    if not metadata or _MANIFEST_KEY not in metadata:
        raise _foreign(path, kind)
    try:
        manifest = json.loads(metadata[_MANIFEST_KEY])
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "is corrupted: its manifest is not JSON") from error
    for field, expected in _MANIFEST_TYPES.items():
        if not isinstance(manifest, dict) or not isinstance(manifest.get(field), expected):
            raise _damaged(path, f"is corrupted: its manifest has no valid {field!r}")
    return manifest


def _check_kind_and_version(
    path: Path, manifest: Mapping[str, Any], kind: str, newest_version: int
) -> None:
    if manifest["kind"] != kind:
        raise ValueError(
            f"'{path}' holds a {manifest['kind']}, not a {kind}. Give the path of a {kind}."
        )
    if manifest["version"] > newest_version:
        raise ValueError(
            f"'{path}' is a {kind} of format version {manifest['version']}, newer than this "
            f"torch_qpronto can read (up to {newest_version}). Upgrade torch_qpronto."
        )


def _unreadable(path: Path, kind: str) -> ValueError:
    """Tell a damaged file of ours from another program's, by how it begins."""
    opening = _first_bytes(path)[_LENGTH_BYTES:]
    if opening and _SIGNATURE.startswith(opening):
        return _damaged(path, "is truncated or corrupted")
    return _foreign(path, kind)


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"'{path}' {cause}. Restore it from a copy, or delete it and solve again.")


def _foreign(path: Path, kind: str) -> ValueError:
    return ValueError(
        f"'{path}' is not a torch_qpronto {kind}. Give the path of one that this library wrote."
    )


def flatten_tensors(tree: Any, prefix: str = "") -> dict[str, Tensor]:
    """The tensors of nested dataclasses and dicts, by their dotted names."""
    if isinstance(tree, Tensor):
        return {prefix[:-1]: tree}
    if is_dataclass(tree):
        tree = {field.name: getattr(tree, field.name) for field in fields(tree)}
    flat: dict[str, Tensor] = {}
    for name, item in tree.items() if isinstance(tree, dict) else ():
        flat |= flatten_tensors(item, f"{prefix}{name}.")
    return flat
