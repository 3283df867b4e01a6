"""Tables of numbers as people, spreadsheets and numerical programs write them."""

import csv
import itertools
import math
import re
from pathlib import Path

import numpy as np

from torchfej.io.destination import atomic_path
from torchfej.io.errors import Refusal, decoding
from torchfej.io.formats import format_of_content
from torchfej.io.npy import map_array
from torchfej.io.text import read_text

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are not comments: the row would vanish.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|//.*|^\s*%.*|^\s*\"?sep=.*")
_WORD = re.compile(r'[^\s,;"]+')
_NUMBER = re.compile(r"[+-]?((\d++\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)


def read_numbers(path: Path) -> np.ndarray | None:
    """Read a text table or a 1-D array as float64. Any other file gives `None`."""
    found = format_of_content(path)
    if found is None and path.suffix.lower() in _TEXT_SUFFIXES:
        with decoding(path, "text"):
            return read_table(path, [], "holds no numbers. Write one row of values a line.")
    if found == "NPY" and (array := map_array(path)).ndim == 1 and array.size > 0:
        return np.array(array, np.float64)
    return None


def write_column(path: Path, values: np.ndarray) -> None:
    """Write one number a line, with the digits that its type needs."""
    with atomic_path(path) as temporary:
        temporary.write_text("".join(f"{value!s}\n" for value in values))


def read_table(path: Path, notes: list[str], no_table: str) -> np.ndarray:
    """Read rows of numbers as an `(h, w)` array, skipping a title, comments and empty rows.

    `no_table` is the refusal if the file is not text, or no line of it has a number.
    """
    text = read_text(path, errors="replace")  # only the numbers count
    if "\0" in text:
        raise Refusal(no_table)
    text = text.replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    stripped = (_COMMENT.sub("", line) for line in text.split("\n"))
    lines = {number: line for number, line in enumerate(stripped, 1) if _WORD.search(line)}
    for number in _title_of(lines):
        del lines[number]
        notes.append(f"line {number} skipped as a title")
    if not any(map(_NUMBER.fullmatch, _WORD.findall(" ".join(lines.values())))):
        raise Refusal(no_table)
    separator = _separator(list(lines.values()))
    rows = {number: _cells(line, separator) for number, line in lines.items()}

    # A table that starts further right in a spreadsheet has empty cells before every row.
    indent = min(next((n for n, c in enumerate(cells) if c), len(text)) for cells in rows.values())
    has_points = any("." in cell for cells in rows.values() for cell in cells)
    first, values = min(rows), []
    for number, cells in rows.items():
        values.append([_number(number, cell, has_points) for cell in cells[indent:]])
        if len(values[-1]) != len(values[0]):
            raise Refusal(
                f"rows are ragged: line {number} has {len(values[-1])} values and line {first} has "
                f"{len(values[0])}. Give every row the same number."
            )
    return np.array(values)


def _title_of(lines: dict[int, str]) -> list[int]:
    """Number the lines above the first row of numbers, up to any that may be a damaged row."""
    words = {number: _WORD.findall(line) for number, line in lines.items()}
    rows = (number for number in lines if all(map(_NUMBER.fullmatch, words[number])))
    if (first := next(rows, None)) is None:
        return []
    above = (number for number in lines if number < first)
    return list(itertools.takewhile(lambda n: not _resembles(words[n], words[first]), above))


def _resembles(words: list[str], row: list[str]) -> bool:
    """Whether a line holds a spreadsheet's error, or is as long as a row and mostly numbers."""
    if len(row) == 1:  # any number in a title would pass for the row
        return len(words) == 1 and not words[0][0].isalpha()
    numeric = list(filter(_NUMBER.fullmatch, words))
    # A decimal comma splits a number in two, so lengths only agree within that factor.
    is_as_long = len(row) <= 2 * len(words) and len(words) <= 2 * len(row)
    if is_as_long and 2 * len(numeric) > len(words):
        return True
    is_half_numbers = len(words) == len(row) and 2 * len(numeric) == len(words)
    return (is_half_numbers and words[0] in numeric) or any(w.startswith("#") for w in words)


def _separator(lines: list[str]) -> str | None:
    """Find what parts the values; `None` stands for any white space."""
    text = "\n".join(lines)
    if re.search(r";[^\S\n]*[^\s;]", text):
        return ";"
    text = text.replace(";", "")  # which only end the rows
    if "\t" in text and not re.search(r",\s|\S +\S", text):
        return "\t"
    if "," not in text:
        return None
    words = [line.replace('"', " ").split() for line in text.split("\n")]
    if '","' in text or not all(_COMMA_DECIMAL.fullmatch(word) for row in words for word in row):
        return ","
    if any(len(row) > 1 for row in words):
        return "," if re.search(r'",|,"', text) else None
    return None if '"' in text or _is_decimal_column([row[0] for row in words]) else ","


def _is_decimal_column(words: list[str]) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers."""
    if any(re.search(r",(0\d|\d+[eE])", word) for word in words):
        return True
    if any(not re.match(r"[+-]?0(,|$)", word) for word in words):
        return False
    if math.isclose(sum(float(word.replace(",", ".")) for word in words), 1, abs_tol=0.02):
        return True
    example = next(word for word in words if "," in word)
    raise Refusal(
        f"{example!r} could be one number or two. "
        "Use decimal points, or separate the values with spaces."
    )


def _cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r"(?<![\s;])[\s;]++$", "", line)
    if separator is None:
        return line.replace('"', " ").split()
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
    while cells and not cells[-1]:
        cells.pop()
    return [cell.strip('"') for cell in cells]


def _number(line: int, cell: str, has_points: bool) -> float:
    # Beside decimal points, a comma would be a thousands separator or a slip.
    spelled = cell if has_points else cell.replace(",", ".")
    if not _NUMBER.fullmatch(spelled):
        found = repr(cell[:30]) if cell else "an empty cell"
        raise Refusal(
            f"line {line} has {found} where a number should be. Keep only numbers, with one "
            "kind of separator and of decimal mark, and start titles with #."
        )
    return float(spelled)
