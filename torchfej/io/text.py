"""Text in and out: decoding what editors save, and keeping names harmless on the way out."""

import codecs
import csv
import math
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from torchfej.io.destination import atomic_path
from torchfej.io.errors import FileContentError, opened

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING_CLASSES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}
_MOST_BYTES = 100_000_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def read_text(
    path: str | os.PathLike[str], *, any_code_page: bool = False, most_bytes: int = _MOST_BYTES
) -> str:
    """Read a UTF-8 or UTF-16 file, with or without a byte-order mark.

    Args:
        path: The file.
        any_code_page: Accept a legacy code page too, for a caller that needs only the ASCII.
        most_bytes: The size of the largest file to accept.

    Returns:
        Its text without the mark, with every kind of line end turned into a line feed.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is too large, is not text, or is in a legacy code page, which cannot be
            told reliably.
    """
    path = Path(path)
    with opened(path) as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise FileContentError(
            path, f"is over the limit of {most_bytes:,} bytes for such text. Check the file's name."
        )
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError as error:
        if not any_code_page:
            line = data.count(b"\n", 0, error.start) + 1
            raise FileContentError(
                path, f"line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8."
            ) from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileContentError(path, "holds binary data, not text. Save the file as UTF-8 text.")
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text.lstrip("\ufeff"))


def plain(text: str) -> str:
    r"""Spell out control characters and undecodable bytes, for a terminal, a plot or a table.

    Markup is left to its renderer: pass `markup=False` to rich, `parse_math=False` to matplotlib.

    Args:
        text: Any text, typically a file name.

    Returns:
        One line that can be encoded as UTF-8. Accents and other scripts are unchanged.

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
    formula. Numbers are written as they are, so pass them as numbers.

    Args:
        path: The file to write.
        header: The column names.
        rows: The cells, row by row. `None`, NaN and infinity give an empty cell.

    Raises:
        OSError: If the file cannot be written.
    """
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" not in data:
        return "utf-8"
    # Unmarked UTF-16 shows itself by the zero high byte of every ASCII character.
    return "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"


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
