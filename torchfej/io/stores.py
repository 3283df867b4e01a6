"""Zarr stores: folders that stand for one file, and that may hold anything else beside it."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

SEAL = "torchfej"
_ROOT_METADATA = (".zattrs", "zarr.json")


def is_store(path: Path) -> bool:
    """Whether it is a Zarr group."""
    return path.is_dir() and any(os.path.isfile(path / n) for n in (".zgroup", "zarr.json"))  # noqa: PTH113


def stamp_of(path: Path) -> str | None:
    """A text that changes when a file does, or any file in a folder. None if it is missing."""
    with suppress(OSError):
        files = _files_in(path) if path.is_dir() else {"": path.stat()}
        return digest({name: (each.st_size, each.st_mtime_ns) for name, each in files.items()})
    return None


def seal_of(store: Path) -> str:
    """Stands for the names and sizes of a store's files. A result has it as the attribute SEAL."""
    files = _files_in(store).items()
    return digest({name: each.st_size for name, each in files if name not in _ROOT_METADATA})


def is_sealed(store: Path) -> bool:
    """Whether it is a result of ours, to which nothing has been added."""
    for name in _ROOT_METADATA:
        with suppress(OSError, ValueError, LookupError, AttributeError):
            stated = json.loads((store / name).read_bytes())
            return stated.get("attributes", stated)[SEAL] == seal_of(store)
    return False


def digest(*parts: object) -> str:
    """Condense values that JSON can hold into a short text."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def _files_in(folder: Path) -> dict[str, os.stat_result]:
    paths = (
        Path(parent, name)
        for parent, _, names in os.walk(folder, followlinks=True)
        for name in names
        if name != ".DS_Store"  # left by merely looking at it
    )
    return {path.relative_to(folder).as_posix(): path.stat() for path in sorted(paths)}
