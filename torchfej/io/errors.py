"""What is said of a file to the person who named it: notes, refusals and limits."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

MAX_PIXELS = 250_000_000
# However small a page is, it takes the time and memory of about this many pixels.
_PIXELS_A_PAGE = 1000


class Caution(str):
    """A note that must not be missed, since the result may not be what its owner expects."""


class FileContentError(ValueError):
    """A file holds, or would have to hold, something that cannot be used."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return "{}: {}".format(*self.args)


class Refusal(ValueError):
    """The problem of a `FileContentError`, to which `decoding` adds the file's name."""


class Reading(ExitStack):
    """What each format's reader is given. What it enters stays open while this is referred to."""

    def __init__(self, path: Path, kind: str, max_pixels: int) -> None:
        super().__init__()
        self.path, self.kind, self.max_pixels = path, kind, max_pixels
        self.notes: list[str] = []

    def __del__(self) -> None:
        self.close()

    def check_size(self, pixels: int, pages: int = 1) -> None:
        check_pixel_count(self.path, pixels, self.max_pixels, pages)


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


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one message."""
    try:
        yield
    except FileContentError:
        raise
    except Refusal as error:
        raise FileContentError(path, str(error)) from error
    except ImportError as error:
        raise FileContentError(path, f"needs {error.name}. Install it with pip.") from error
    except MemoryError as error:
        raise FileContentError(path, "does not fit in memory. Crop it or split it.") from error
    except Exception as error:  # decoders raise anything from SyntaxError to struct.error
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        problem = f"is a truncated, damaged or unsupported {kind} file ({cause})"
        raise FileContentError(path, f"{problem}. Copy or export it again.") from error


def check_pixel_count(path: Path, pixels: int, max_pixels: int, pages: int = 1) -> None:
    """Refuse a file whose header announces no pixels, or too many over all its pages."""
    if pixels == 0:
        raise FileContentError(path, "holds no pixels. Export it again.")
    if pixels > max_pixels:
        raise FileContentError(
            path,
            f"has {pixels:,} pixels, over the limit of {max_pixels:,}. Crop it, restore a TIFF "
            "in blocks with --zarr or, if memory allows, raise max_pixels (--max-pixels).",
        )
    if pages > (most := max(max_pixels, MAX_PIXELS) // _PIXELS_A_PAGE):
        raise FileContentError(
            path, f"has {pages:,} pages, over the limit of {most:,}. Check its axes, or split it."
        )
