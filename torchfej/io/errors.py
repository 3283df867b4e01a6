"""Failures to read a file, worded for the person who named it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


class FileContentError(ValueError):
    """A file holds, or would have to hold, something that cannot be used."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Open a file for reading, or raise an `OSError` that says why not and what to do."""
    if path.is_dir():
        raise IsADirectoryError(f"{path}: is a folder. Name a file in it.")
    try:
        file = path.open("rb")
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{path}: no such file. Check the path.") from error
    except OSError as error:
        raise type(error)(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from error
    with file:
        yield file
