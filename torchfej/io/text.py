"""Text in and out: decoding what editors save, and keeping names harmless on the way out."""

import csv
import io
import json
import math
import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from torchfej.io.destination import atomic_path
from torchfej.io.errors import FileContentError, opened

_INVISIBLE_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING_CLASSES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}
_MOST_BYTES = 100_000_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def read_text(path: Path, *, errors: str = "strict", most_bytes: int = _MOST_BYTES) -> str:
    """Read Unicode text with any line ends. `errors` is as for `open`."""
    with opened(path) as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise FileContentError(
            path, f"is over the limit of {most_bytes:,} bytes for such text. Check the file's name."
        )
    try:
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors).read()
    except UnicodeError as error:
        raise FileContentError(path, "is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error


def plain(text: str) -> str:
    r"""Spell out control characters and undecodable bytes, for a terminal, a plot or a table.

    Markup is left to its renderer: pass `markup=False` to rich, `parse_math=False` to matplotlib.

    Example:
        >>> print(plain("café\n\x1b[2J.png"))
        café\n\x1b[2J.png
    """
    return "".join(map(_visible, text))


def write_csv(
    path: str | os.PathLike[str], header: Iterable[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a UTF-8 table atomically, such that a spreadsheet shows its text as text.

    Strings and paths go through `plain`, and get a leading apostrophe if they start like a
    formula, so pass numbers as numbers. `None`, NaN and infinity give an empty cell.
    """
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _visible(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte it could not decode
        return f"\\x{ord(character) - 0xDC00:02x}"
    if (
        unicodedata.category(character) in _INVISIBLE_CATEGORIES
        or unicodedata.bidirectional(character) in _REORDERING_CLASSES
    ):
        return character.encode("unicode_escape").decode()
    return character


def _cell(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if not isinstance(value, str | os.PathLike):
        return value
    text = plain(os.fspath(value))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
