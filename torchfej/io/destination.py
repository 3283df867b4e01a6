"""Where results go: folders proved writable, and files that appear whole or not at all."""

import io
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchfej.io.errors import FileContentError
from torchfej.io.stores import is_store

# Enough to recognise a leftover, and within the 255 bytes of a name in any script.
_NAME_CHARACTERS = 48
_TEMPORARY_NAME = re.compile(r"\.(.+)\.[0-9a-f]{8}\.part", re.DOTALL)


class _CheckedFile(io.BufferedRandom):
    """A file that can only be written through Python, which reports every failure.

    Given a descriptor, Pillow takes a short write for a whole one, and numpy drops the cause.
    """

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """As `atomic_path`, but give the open file. Use this wherever a library does the writing."""
    with (
        atomic_path(path) as temporary,
        _CheckedFile(io.FileIO(os.fspath(temporary), "r+")) as file,
    ):
        yield file


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary name to write to, and rename it to `path` if the block succeeds.

    It is hidden and ends in `.part`, so a writer must be told the format. On any failure it is
    removed, an existing `path` is untouched, and the `OSError` names `path`.
    """
    with _unfinished(Path(path)) as temporary:
        temporary.touch(exist_ok=False)  # unlike mkstemp, gives the umask's usual permissions
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())  # a network drive may only now find that it is full
        temporary.replace(path)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """As `atomic_path`, for a store. The caller has made sure that an existing one may go."""
    path = path.resolve()
    with _unfinished(path) as temporary, _unfinished(path) as replaced:
        temporary.mkdir()
        yield temporary
        if path.exists():
            path.rename(replaced)
        temporary.rename(path)


@contextmanager
def _unfinished(path: Path) -> Iterator[Path]:
    temporary = _temporary_name(path)
    try:
        yield temporary
    except OSError as error:
        raise type(error)(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Choose a file name in an existing, writable folder with free space."
        ) from error
    finally:
        _remove(temporary)


def claim(outputs: Sequence[Path], *, inputs: Iterable[Path]) -> None:
    """Prove before any work that files can be written, and that none would replace an input.

    Their folders are created, and cleared of what a killed run left of these files.
    """
    check_harmless(outputs, inputs)
    for folder in sorted({output.parent for output in outputs}):
        prepare_directory(folder)
    _remove_leftovers(outputs)


def check_harmless(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input under any name, or that is a folder."""
    by_identity = {_identity(path): path for path in inputs}
    for output in outputs:
        if (identity := _identity(output)) and identity in by_identity:
            raise FileContentError(
                by_identity[identity],
                f"is an input, and writing {output} would replace it. Choose another destination.",
            )
        if output.is_dir() and (held := [p for p in by_identity.values() if _is_in(p, output)]):
            raise FileContentError(
                held[0], f"is an input, and lies inside {output}. Choose another destination."
            )
        if (
            identity
            and output.is_dir()
            and not (output.suffix.lower() == ".zarr" and is_store(output))
        ):
            raise IsADirectoryError(f"{output}: is a folder. Choose another output folder.")


def is_same_file(first: Path, second: Path) -> bool:
    """Whether both names lead to one file or folder that exists."""
    identity = _identity(first)
    return identity is not None and identity == _identity(second)


def prepare_directory(path: str | os.PathLike[str]) -> Path:
    """Create a folder, with its parents, and prove that files can be written in it."""
    path = Path(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
        # On Windows, tempfile takes a refusal for a name in use, and tries billions of others.
        probe = _temporary_name(path / "probe")
        try:
            probe.write_bytes(b"\0")
        finally:
            _remove(probe)
    except FileExistsError as error:
        raise NotADirectoryError(
            f"{path}: is a file, not a folder. Choose another output folder."
        ) from error
    except OSError as error:
        raise type(error)(
            f"{path}: cannot write in this folder ({error.strerror}). Choose another output folder."
        ) from error
    return path


def _is_in(path: Path, folder: Path) -> bool:
    return any(is_same_file(parent, folder) for parent in path.resolve().parents)


def _temporary_name(path: Path) -> Path:
    return path.parent / f".{path.name[:_NAME_CHARACTERS]}.{secrets.token_hex(4)}.part"


def _identity(path: Path) -> tuple[int, int] | str | None:
    """What stays the same through links, mounts and letter case, unlike a name."""
    try:
        # Resolved first, since "new/../photos" is "photos" as soon as "new" has been made.
        resolved = os.path.realpath(path)
        status = Path(resolved).stat()
    except OSError:
        return None
    # Some network drives give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(resolved)


def _remove_leftovers(paths: Iterable[Path]) -> None:
    """Delete the temporary files that a killed process left while it was writing any of `paths`."""
    wanted = {(path.parent, path.name[:_NAME_CHARACTERS]) for path in paths}
    for folder in {folder for folder, _ in wanted}:
        for candidate in folder.glob(".*.part"):
            match = _TEMPORARY_NAME.fullmatch(candidate.name)
            if match and (folder, match[1]) in wanted:
                _remove(candidate)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
