"""From the files, folders and patterns that were named to a list of image files."""

import glob
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from torchfej.io.destination import is_same_file
from torchfej.io.formats import READABLE_SUFFIXES, format_of_content
from torchfej.io.stores import is_store

_NAMES_SHOWN = 3


def find_inputs(
    named: Sequence[Path], settings: Sequence[Path], is_result: Callable[[Path], bool]
) -> tuple[list[Path], list[str]]:
    """Expand folders and patterns, keeping each file once. Notes tell of those passed over.

    A file that is named outright is always taken, also if it is missing: reading it will say so.
    No search picks up `settings`, such as the kernel, nor by the way what `is_result`.
    """
    files: list[Path] = []
    notes: list[str] = []
    for path in named:
        found = _search(path)
        if found is None:
            files.append(path)
            continue
        found = [each for each in found if not any(is_same_file(each, own) for own in settings)]
        found = [each for each in found if _is_directly_in(path, each) or not is_result(each)]
        images = [each for each in found if _is_image(each)]
        files += images
        if others := sorted(set(found) - set(images)):
            notes.append(f"{path}: left out, as folders or not readable images: {_some_of(others)}")
        elif not images:
            notes.append(f"{path}: holds no image")
    if not any(map(os.path.lexists, files)):
        problem = "holds no image" if named[0].is_dir() else "no such image file"
        raise FileNotFoundError(
            f"{named[0]}: {problem}. Check the path; to search subfolders, write 'FOLDER/**/*'."
        )
    # Links stay apart: each has a name of its own, under which its result is expected.
    by_place = {(os.path.realpath(path.parent), path.name): path for path in files}
    return list(by_place.values()), notes


def _search(path: Path) -> list[Path] | None:
    """List a folder or the matches of a pattern. `None` means that it is to be taken as a file."""
    if is_store(path):
        return None
    if path.is_dir():
        try:
            return sorted(each for each in path.iterdir() if not each.name.startswith("."))
        except OSError as error:
            problem = f"cannot be listed ({error.strerror}). Check its permissions."
            raise type(error)(f"{path}: {problem}") from error
    return None if os.path.lexists(path) else _matches(path) or None


def _matches(pattern: Path) -> list[Path]:
    # Whatever exists is no pattern, so that folders such as "scans [2020]" need no escaping.
    root = next((folder for folder in pattern.parents if folder.is_dir()), None)
    if root is None:  # a drive or share that is not there
        return []
    rest = str(pattern.relative_to(root))
    for spelling in (rest.replace("[", "[[]"), rest):
        names = glob.glob(spelling, root_dir=root, recursive=True)  # noqa: PTH207 (skips hidden)
        paths = [root / name for name in names]
        if files := [each for each in paths if not each.is_dir() or is_store(each)]:
            return sorted(files)
    return []


def _is_directly_in(searched: Path, found: Path) -> bool:
    """Whether a file lies in the very folder that was named, alone or in front of a pattern."""
    return found.parent in (searched, searched.parent) and found.is_file()


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return is_store(path)
    return path.suffix.lower() in READABLE_SUFFIXES or bool(path.is_file() and format_of(path))


def format_of(path: Path) -> str | None:
    with suppress(OSError, ValueError):  # reading will say what is wrong
        return format_of_content(path)
    return None


def _some_of(paths: list[Path]) -> str:
    shown = ", ".join(path.name for path in paths[:_NAMES_SHOWN])
    more = len(paths) - _NAMES_SHOWN
    return f"{shown} and {more} more" if more > 0 else shown
