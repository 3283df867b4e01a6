"""PNG: pixels through libpng, since Pillow cuts 16-bit colour to 8, and metadata as chunks."""

import io
import itertools
import logging
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from torchfej.io.errors import check_pixel_count, opened
from torchfej.io.orientation import orientation_and_metadata, upright
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.pillow_files import pages_from_frames
from torchfej.io.png_chunks import SIGNATURE, chunks_of, metadata_chunks, split_chunks
from torchfej.io.samples import alpha_index_of, page_from_samples, samples_from_page

_BIT_DEPTH_OFFSET = 24

# Without a handler, libpng's remarks on harmless quirks would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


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


def write_png(path: Path, picture: Picture) -> None:
    """Write an 8-bit or 16-bit picture, as an animation if it has several pages."""
    with path.open("wb") as file:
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
