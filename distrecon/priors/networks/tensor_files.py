"""Safetensors files with a kind, a version and a checksum. docs/formats.md describes them."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from distrecon.errors import InputError

FileKind = Literal["weights", "training checkpoint"]

VERSIONS: dict[FileKind, int] = {"weights": 1, "training checkpoint": 1}
_KEY = "distrecon"


def write_tensors(
    path: Path, kind: FileKind, tensors: Mapping[str, Tensor], contents: Mapping[str, Any]
) -> None:
    """Write tensors, and `contents` as JSON. An earlier file stays whole until this one is."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {"format": kind, "version": VERSIONS[kind], "sha256": digest_of(plain), **contents}
    partial = path.with_name(f".{path.name}.distrecon")
    try:
        partial.write_bytes(safetensors.torch.save(plain, {_KEY: json.dumps(header)}))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_tensors(path: Path, kind: FileKind) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors and the header, if the file is of this kind and undamaged."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = dict(json.loads((file.metadata() or {}).get(_KEY, "{}")))
            _check_header(path, kind, header)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: this is damaged, or not a safetensors file ({error}). Copy it again, or use "
            "one that `distrecon train` wrote. Pickles (.pt, .pth) are never loaded."
        ) from None
    if header.get("sha256") != digest_of(tensors):
        raise InputError(f"{path}: this is damaged, for its checksum is wrong. Copy it again.")
    return tensors, header


def _check_header(path: Path, kind: FileKind, header: Mapping[str, Any]) -> None:
    if header.get("format") != kind:
        raise InputError(
            f"{path}: expected distrecon's {kind}, but found "
            f"{header.get('format', 'the tensors of another program')}. Check the path. "
            "A network of your own can be given in Python, as the prior."
        )
    if header.get("version") != VERSIONS[kind]:
        raise InputError(
            f"{path}: this has format version {header.get('version')}, and this release reads "
            f"version {VERSIONS[kind]}. Upgrade distrecon."
        )


def fingerprint(tensors: Mapping[str, Tensor]) -> str:
    """Return a short digest, which tells weights apart whatever their file is called."""
    return digest_of(tensors)[:16]


def digest_of(tensors: Mapping[str, Tensor]) -> str:
    """Return the SHA-256 of the names and the values."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
