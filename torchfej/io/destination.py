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
    with atomic_path(path) as temporary, _CheckedFile(io.FileIO(str(temporary), "r+")) as file:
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
    claimed = {(output.parent, output.name[:_NAME_CHARACTERS]) for output in outputs}
    for folder in sorted({output.parent for output in outputs}):
        for leftover in prepare_directory(folder).glob(".*.part"):
            if (name := _TEMPORARY_NAME.fullmatch(leftover.name)) and (folder, name[1]) in claimed:
                _remove(leftover)


def check_harmless(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is an input under any name, or that is a folder."""
    by_identity = {_identity(path): path for path in inputs}
    remedy = "Choose another destination."
    for output in outputs:
        if (identity := _identity(output)) and identity in by_identity:
            problem = f"is an input, and writing {output} would replace it. {remedy}"
            raise FileContentError(by_identity[identity], problem)
        if not (identity and output.is_dir()):  # is_dir raises if the name is too long
            continue
        for path in by_identity.values():
            if any(is_same_file(parent, output) for parent in path.resolve().parents):
                raise FileContentError(path, f"is an input, and lies inside {output}. {remedy}")
        if not (output.suffix.lower() == ".zarr" and is_store(output)):
            raise IsADirectoryError(f"{output}: is a folder. Choose another output folder.")


def is_same_file(first: Path, second: Path) -> bool:
    """Whether both names lead to one file or folder that exists."""
    identity = _identity(first)
    return identity is not None and identity == _identity(second)


def prepare_directory(path: str | os.PathLike[str]) -> Path:
    """Create a folder, with its parents, and prove that files can be written in it."""
    path, remedy = Path(path), "Choose another output folder."
    # On Windows, tempfile takes a refusal for a name in use, and tries billions of others.
    probe = _temporary_name(path / "probe")
    try:
        path.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"\0")
    except FileExistsError as error:
        raise NotADirectoryError(f"{path}: is a file, not a folder. {remedy}") from error
    except OSError as error:
        problem = f"cannot write in this folder ({error.strerror})"
        raise type(error)(f"{path}: {problem}. {remedy}") from error
    finally:
        _remove(probe)
    return path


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


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
