"""Splitting a FITS file into its header-data units (HDUs).

astropy trusts a header's counts, so that a negative one sends it round in circles, and it passes
over a cut-off extension with a warning. It is given only units whose counts have been checked.
"""

import gzip
import io
import math
import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from torchfej.io.errors import MAX_PIXELS, Caution, Reading, Refusal

Stream = BinaryIO | gzip.GzipFile

_BLOCK_BYTES, _CARD_BYTES = 2880, 80
_MOST_UNITS, _MOST_CARDS = 10_000, 250_000
_BYTES_A_PIXEL = 32  # an image, its variance, weights and mask, all in 64 bits
_SAMPLE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_COUNT = re.compile(r"Z?NAXIS\d*|[PG]COUNT|TFIELDS|ZTILE\d+")
_UP_TO_999 = ("NAXIS", "ZNAXIS", "TFIELDS")
_EXTENSION = b"XTENSION"
_ASCII = bytes(range(128)) + b"?" * 128


@dataclass(frozen=True, eq=False)
class Unit:
    """An HDU: its place among the others, its header as stored, and where its bytes are."""

    number: int
    header: fits.Header
    start: int
    data_start: int
    data_size: int

    @property
    def end(self) -> int:
        """Where the next one starts."""
        return self.data_start + self.data_size + -self.data_size % _BLOCK_BYTES

    @property
    def is_compressed(self) -> bool:
        """Whether it is a table of an image's compressed tiles."""
        return self.text("XTENSION") in ("BINTABLE", "A3DTABLE") and self.text("ZIMAGE") == "TRUE"

    @property
    def shape(self) -> tuple[int, ...]:
        """The sides of its image, with the width last. A table has none."""
        if self.is_compressed:
            return _sides(self.header, "ZNAXIS")
        is_image = self.number == 0 or self.text("XTENSION") == "IMAGE"
        return _sides(self.header, "NAXIS") if is_image else ()

    def text(self, keyword: str) -> str:
        """A card's value in capitals, or nothing if it is missing or beyond reading."""
        try:
            value = self.header.get(keyword)
        except fits.VerifyError:
            return ""
        return "" if value is None else str(value).strip().upper()

    def stored(self, file: Stream) -> bytes:
        """Its bytes, with the padding that some writers omit at the end of a file."""
        file.seek(self.start)
        return file.read(self.end - self.start).ljust(self.end - self.start, b"\0")

    def image(self, file: Stream) -> tuple[fits.Header, np.ndarray]:
        """The image's header and its samples, to which BSCALE and BZERO are yet to be applied."""
        if not self.is_compressed:
            file.seek(self.data_start)
            sample_type = _SAMPLE_TYPES[self.header["BITPIX"]]
            samples = np.frombuffer(file.read(self.data_size), sample_type, math.prod(self.shape))
            return self.header, samples.reshape(self.shape)
        alone = io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + self.stored(file))
        # Unscaled, since astropy passes over BLANK in unsigned images.
        with fits.open(alone, do_not_scale_image_data=True) as units:
            return units[1].header.copy(), units[1].data


def find_units(file: Stream, reading: Reading) -> list[Unit]:
    """List all HDUs, or raise an error if one is cut off or has an impossible count."""
    most_bytes = _BYTES_A_PIXEL * max(reading.max_pixels, MAX_PIXELS)
    units: list[Unit] = []
    start = cards = 0
    while not units or _has_extension_at(file, start):
        number = len(units)
        text = _header_text(file, start, number, _MOST_CARDS - cards)
        cards += len(text) // _CARD_BYTES
        if number == _MOST_UNITS or cards > _MOST_CARDS:
            raise Refusal(
                f"has over {_MOST_UNITS:,} HDUs or {_MOST_CARDS:,} cards. Split the file."
            )
        header = fits.Header.fromstring(text)
        _check_counts(header, number)
        data_start = start + len(text) + -len(text) % _BLOCK_BYTES
        units.append(unit := Unit(number, header, start, data_start, _data_size(header)))
        if (start := unit.end) > most_bytes:
            raise Refusal(
                f"announces {start:,} bytes by HDU {number}, over the limit of {most_bytes:,}. "
                "If that is right, split the file or raise max_pixels (--max-pixels).",
            )
        file.seek(data_start + unit.data_size - 1)
        if unit.data_size and not file.read(1):
            raise EOFError(f"HDU {number} is cut off")
    _check_rest(file, units, most_bytes, reading.notes)
    return units


def _has_extension_at(file: Stream, start: int) -> bool:
    file.seek(start)
    found = file.read(len(_EXTENSION))
    return bool(found) and _EXTENSION.startswith(found)


def _header_text(file: Stream, start: int, number: int, most_cards: int) -> str:
    """The cards up to and with END, or one more than `most_cards`."""
    file.seek(start)
    cards: list[bytes] = []
    while len(cards) <= most_cards:
        cards.append(card := file.read(_CARD_BYTES))
        if card[:8].rstrip(b" \0") == b"END":
            cards[-1] = b"END".ljust(_CARD_BYTES)
            break
        if len(card) < _CARD_BYTES:
            raise EOFError(f"the header of HDU {number} is cut off")
        starts_a_block = len(cards) * _CARD_BYTES % _BLOCK_BYTES == _CARD_BYTES
        if len(cards) > 1 and starts_a_block and card.startswith(_EXTENSION):
            raise ValueError(f"the header of HDU {number} has no END")
    return b"".join(cards).translate(_ASCII).decode()


def _check_counts(header: fits.Header, number: int) -> None:
    for card in header.cards:
        if _COUNT.fullmatch(card.keyword):
            most = 999 if card.keyword in _UP_TO_999 else math.inf
            if type(card.value) is not int or not 0 <= card.value <= most:
                raise ValueError(f"{card.keyword} of HDU {number} is {card.value}")
            if card.value != header[card.keyword]:
                raise ValueError(f"HDU {number} has two values of {card.keyword}")
    if header["BITPIX"] not in _SAMPLE_TYPES:
        raise ValueError(f"BITPIX of HDU {number} is {header['BITPIX']}")


def _sides(header: fits.Header, keyword: str) -> tuple[int, ...]:
    return tuple(header[f"{keyword}{axis}"] for axis in range(header[keyword], 0, -1))


def _data_size(header: fits.Header) -> int:
    sides = _sides(header, "NAXIS")
    if sides[-1:] == (0,) and header.get("GROUPS") is True:  # the zero only marks random groups
        sides = sides[:-1]
    if not sides:
        return 0
    values = (header.get("GCOUNT") or 1) * (header.get("PCOUNT", 0) + math.prod(sides))
    return values * abs(int(header["BITPIX"])) // 8


def _check_rest(file: Stream, units: list[Unit], most_bytes: int, notes: list[str]) -> None:
    """Look behind the last HDU for extensions that a wrong count has hidden."""
    last = units[-1]
    file.seek(last.end)
    while file.tell() < most_bytes and (rest := file.read(1000 * _BLOCK_BYTES)):
        if _EXTENSION in rest or b"BITPIX  =" in rest:
            raise ValueError(f"no extension starts where HDU {last.number} ends")
        if rest.strip(b"\0 \r\n"):
            notes.append("bytes behind the last HDU left out")
    announced = units[0].text("NEXTEND")
    if announced.isdigit() and int(announced) > last.number:
        counts = f"NEXTEND announces {announced} extensions, but there are {last.number}"
        notes.append(Caution(f"the file may be cut off: {counts}"))
