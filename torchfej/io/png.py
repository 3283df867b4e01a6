"""PNG: pixels through libpng, since Pillow cuts 16-bit colour to 8, and metadata as chunks."""

import io
import itertools
import logging
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from torchfej.io.errors import check_pixel_count, opened
from torchfej.io.formats import METRES_PER_INCH
from torchfej.io.orientation import EXIF_PREFIX, orientation_and_metadata, upright
from torchfej.io.picture import Chunk, Metadata, Page, Picture
from torchfej.io.pillow_files import pages_from_frames
from torchfej.io.samples import alpha_index_of, page_from_samples, samples_from_page

_BIT_DEPTH_OFFSET = 24

# Without a handler, libpng's remarks on harmless quirks would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_COLOUR = (b"sRGB", b"gAMA", b"cHRM", b"mDCV", b"cLLI")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
# Hints on how the old pixels were stored or shown, which say nothing about the picture.
_HINTS = (b"bKGD", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT")
_XMP_KEYWORD = b"XML:com.adobe.xmp"
_EXIF_KEYWORD = b"Raw profile type exif"  # ImageMagick's, in hexadecimal
_MOST_INFLATED_BYTES = 2**26


def read_png(path: Path, max_pixels: int) -> Picture:
    """Read a PNG of any depth, with all frames if it is animated."""
    notes: list[str] = []
    with opened(path) as file:
        data, metadata = split_chunks(file.read(), notes)

    with PngImagePlugin.PngImageFile(io.BytesIO(data)) as image:
        check_pixel_count(path, image.width * image.height * image.n_frames, max_pixels)
        depth = data[_BIT_DEPTH_OFFSET]
        if depth < 8 and image.mode != "P":
            notes.append(f"{depth}-bit samples widened to 8 bits")
        known = {"exif": metadata.exif, "xmp": metadata.xmp}
        image.info.update({name: value for name, value in known.items() if value})
        orientation, _ = orientation_and_metadata(image)
        plays = image.info.get("loop", 0)
        if image.is_animated and depth < 16:
            pages = pages_from_frames(image, orientation, metadata, notes)
        else:
            pages = _pages_from_libpng(data, image.is_animated, orientation, metadata, notes)
    return Picture(pages, "PNG", tuple(notes), plays=plays)


def write_png(file: BinaryIO, picture: Picture) -> None:
    """Write an 8-bit or 16-bit picture, as an animation if it has several pages."""
    file.write(SIGNATURE)
    for name, body in _picture_chunks(picture):
        PngImagePlugin.putchunk(file, name, bytes(body))


def _pages_from_libpng(
    data: bytes, animated: bool, orientation: int, shared: Metadata, notes: list[str]
) -> tuple[Page, ...]:
    durations: list[float | None] = [None]
    if animated:
        frames = imagecodecs.apng_decode(data)
        delays = [struct.unpack(">HH", body[20:24]) for n, body in chunks_of(data) if n == b"fcTL"]
        durations = [0] * (len(frames) - len(delays))  # a poster image has no timing
        durations += [1000 * ticks / (rate or 100) for ticks, rate in delays]
    else:
        frames = imagecodecs.png_decode(data)[np.newaxis]
    pages = []
    for frame, duration in zip(frames, durations, strict=True):
        metadata = replace(shared, duration=duration)
        samples, metadata = upright(np.atleast_3d(frame), metadata, orientation, notes)
        pages.append(
            page_from_samples(samples, metadata, notes, alpha_index=alpha_index_of(samples))
        )
    return tuple(pages)


def _picture_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes | memoryview]]:
    animated = len(picture.pages) > 1
    sequence = itertools.count()
    for index, page in enumerate(picture.pages):
        header, *chunks = chunks_of(imagecodecs.png_encode(samples_from_page(page), level=3))
        if index == 0:
            yield header
            yield from metadata_chunks(page.metadata)
            if animated:
                yield b"acTL", struct.pack(">II", len(picture.pages), picture.plays)
        if animated:
            yield b"fcTL", _frame_control(next(sequence), page)
        for body in (body for name, body in chunks if name == b"IDAT"):
            if index == 0:
                yield b"IDAT", body
            else:
                yield b"fdAT", struct.pack(">I", next(sequence)) + body
    yield b"IEND", b""


def _frame_control(number: int, page: Page) -> bytes:
    """Describe a frame that replaces the whole canvas."""
    _, height, width = page.pixels.shape
    milliseconds = round(page.metadata.duration or 0)
    delay = (milliseconds, 1000) if milliseconds < 2**16 else (milliseconds // 1000, 1)
    return struct.pack(">5I2H2B", number, width, height, 0, 0, *delay, 0, 0)


def chunks_of(data: bytes | bytearray) -> Iterator[tuple[bytes, memoryview]]:
    """Give each chunk's name and body."""
    return ((bytes(whole[4:8]), whole[8:-4]) for whole in _whole_chunks(data))


def split_chunks(data: bytes, notes: list[str]) -> tuple[bytes, Metadata]:
    """Separate a PNG that holds only pixels from its metadata.

    Pillow refuses long text and any wrong checksum. Like libpng, this passes over a damaged chunk
    that the pixels do not depend on.
    """
    needed: list[bytes | memoryview] = [data[: len(SIGNATURE)]]
    others: list[Chunk] = []
    for whole in _whole_chunks(data):
        name = bytes(whole[4:8])
        if not name[:1].islower() or name in _ANIMATION:
            needed.append(whole)
        elif zlib.crc32(whole[4:-4]) != int.from_bytes(whole[-4:]):
            notes.append(f"damaged {_shown(name)} chunk left out")
        elif name == b"tRNS":
            needed.append(whole)
        else:
            others.append((name, bytes(whole[8:-4])))
    return b"".join(needed), _metadata(others, notes)


def metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    """Give the chunks that go between the header and the pixels."""
    if metadata.cicp:
        yield b"cICP", metadata.cicp
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    yield from metadata.colour_chunks
    if metadata.dpi:
        per_metre = (round(dpi / METRES_PER_INCH) for dpi in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif.removeprefix(EXIF_PREFIX)
    if metadata.xmp:
        yield b"iTXt", _XMP_KEYWORD + bytes(5) + metadata.xmp
    yield from metadata.text_chunks


def _whole_chunks(data: bytes | bytearray) -> Iterator[memoryview]:
    position, name = len(SIGNATURE), b""
    while name != b"IEND" and position + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        yield memoryview(data)[position : position + length + 12]
        position += length + 12


def _metadata(chunks: list[Chunk], notes: list[str]) -> Metadata:
    icc = dpi = exif = xmp = cicp = None
    colour, text = [], []
    for name, body in chunks:
        keyword, _, rest = body.partition(b"\0")
        with suppress(ValueError, zlib.error, struct.error):
            if name == b"iCCP":
                icc = _inflated(rest[1:]) or None
            elif name == b"cICP":
                cicp = bytes(struct.unpack("4B", body))
            elif name == b"eXIf":
                exif = body
            elif name == b"pHYs" and body[8:] == b"\1":
                across, down = (METRES_PER_INCH * n for n in struct.unpack_from(">II", body))
                dpi = (across, down) if across and down else None
            elif name in _COLOUR:
                colour.append((name, body))
            elif name in _TEXT and keyword == _XMP_KEYWORD:
                xmp = _text(name, rest)
            elif name in _TEXT and keyword == _EXIF_KEYWORD:
                exif = exif or bytes.fromhex("".join(_text(name, rest).decode().split("\n")[3:]))
            elif name[3:].islower() or name == b"sCAL":  # a small last letter means "safe to copy"
                text.append((name, body))
            elif name not in _HINTS:
                notes.append(f"{_shown(name)} chunk left out")
            continue
        notes.append(f"damaged {_shown(name)} chunk left out")
    return Metadata(
        icc,
        dpi,
        EXIF_PREFIX + exif.removeprefix(EXIF_PREFIX) if exif else None,
        xmp=xmp,
        cicp=cicp,
        colour_chunks=tuple(colour),
        text_chunks=tuple(text),
    )


def _text(name: bytes, after_keyword: bytes) -> bytes:
    if name == b"tEXt":
        return after_keyword
    if name == b"zTXt":
        return _inflated(after_keyword[1:])
    _language, _translation, text = after_keyword[2:].split(b"\0", 2)
    return _inflated(text) if after_keyword[0] else text


def _inflated(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    result = inflater.decompress(data, _MOST_INFLATED_BYTES)
    if not inflater.eof:
        raise ValueError("cut off or too long")
    return result


def _shown(name: bytes) -> str:
    return name.decode() if name.isalpha() else name.hex()
