"""PNG: pixels through libpng, since Pillow cuts 16-bit colour to 8, and metadata as chunks."""

import io
import itertools
import logging
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from torchfej.io.errors import check_pixel_count, opened
from torchfej.io.formats import METRES_PER_INCH
from torchfej.io.orientation import EXIF_PREFIX, orientation_and_metadata, upright
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.pillow_files import pages_from_frames
from torchfej.io.samples import alpha_index_of, page_from_samples, samples_from_page

Chunk = tuple[bytes, bytes | memoryview]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BIT_DEPTH_OFFSET = 24

# Without a handler, libpng's remarks on harmless quirks would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def read_png(path: Path, max_pixels: int) -> Picture:
    """Read a PNG of any depth, with all frames if it is animated."""
    notes: list[str] = []
    with opened(path) as file:
        image = PngImagePlugin.PngImageFile(file)
        check_pixel_count(path, image.width * image.height * image.n_frames, max_pixels)
        file.seek(0)
        data = file.read()

    depth = data[_BIT_DEPTH_OFFSET]
    if depth < 8 and image.mode != "P":
        notes.append(f"{depth}-bit samples widened to 8 bits")
    with PngImagePlugin.PngImageFile(io.BytesIO(data)) as image:
        for name, body in _chunks(data):
            if name == b"eXIf":  # it may follow the pixels, where Pillow has not looked yet
                image.info["exif"] = bytes(body)
        plays = image.info.get("loop", 0)
        if image.is_animated and depth < 16:
            pages = pages_from_frames(image, notes)
        else:
            pages = _pages_from_libpng(data, image, notes)
    return Picture(pages, "PNG", tuple(notes), plays=plays)


def write_png(path: Path, picture: Picture) -> None:
    """Write an 8-bit or 16-bit picture, as an animation if it has several pages."""
    with path.open("wb") as file:
        file.write(_SIGNATURE)
        for name, body in _picture_chunks(picture):
            PngImagePlugin.putchunk(file, name, bytes(body))


def _pages_from_libpng(
    data: bytes, image: PngImagePlugin.PngImageFile, notes: list[str]
) -> tuple[Page, ...]:
    orientation, shared = orientation_and_metadata(image)
    durations: list[float | None] = [None]
    if image.is_animated:
        frames = imagecodecs.apng_decode(data)
        delays = [struct.unpack(">HH", body[20:24]) for n, body in _chunks(data) if n == b"fcTL"]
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


def _chunks(data: bytes | bytearray) -> Iterator[Chunk]:
    position, name = len(_SIGNATURE), b""
    while name != b"IEND" and position + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        yield name, memoryview(data)[position + 8 : position + 8 + length]
        position += length + 12


def _picture_chunks(picture: Picture) -> Iterator[Chunk]:
    animated = len(picture.pages) > 1
    sequence = itertools.count()
    for index, page in enumerate(picture.pages):
        header, *chunks = _chunks(imagecodecs.png_encode(samples_from_page(page), level=3))
        if index == 0:
            yield header
            yield from _metadata_chunks(page.metadata)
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


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        per_metre = (round(dpi / METRES_PER_INCH) for dpi in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif.removeprefix(EXIF_PREFIX)


def _frame_control(number: int, page: Page) -> bytes:
    """Describe a frame that replaces the whole canvas."""
    _, height, width = page.pixels.shape
    milliseconds = round(page.metadata.duration or 0)
    delay = (milliseconds, 1000) if milliseconds < 2**16 else (milliseconds // 1000, 1)
    return struct.pack(">5I2H2B", number, width, height, 0, 0, *delay, 0, 0)
