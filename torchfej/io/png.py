"""PNG: pixels through libpng, since Pillow cuts 16-bit colour to 8, and metadata as chunks."""

import io
import itertools
import logging
import struct
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, BinaryIO

import numpy as np
from PIL.PngImagePlugin import PngImageFile, putchunk

from torchfej.io.errors import Reading
from torchfej.io.exif import EXIF_PREFIX
from torchfej.io.picture import Chunk, Metadata, Picture
from torchfej.io.pillow_files import frames_of, pillow_image
from torchfej.io.samples import Frames, pages_of, samples_from_page

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BIT_DEPTH_OFFSET = 24
_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_COLOUR = (b"sRGB", b"gAMA", b"cHRM", b"mDCV", b"cLLI")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
# Hints on how the old pixels were stored or shown, which say nothing about the picture.
_HINTS = (b"bKGD", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT")
_XMP_KEYWORD = b"XML:com.adobe.xmp"
_EXIF_KEYWORD = b"Raw profile type exif"  # ImageMagick's, in hexadecimal
_MOST_INFLATED_BYTES = 2**26
_METRES_PER_INCH = 0.0254
_HAS_LIBPNG = find_spec("imagecodecs") is not None  # without it, Pillow does 8 bits, more slowly

# Without a handler, libpng's remarks on harmless quirks would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def read_png(reading: Reading) -> Picture:
    """Read a PNG of any depth, with all frames if it is animated."""
    data, metadata = _split(reading.path.read_bytes(), reading.notes)
    with PngImageFile(io.BytesIO(data)) as image:
        reading.check_size(image.width * image.height * image.n_frames)
        depth, plays = data[_BIT_DEPTH_OFFSET], image.info.get("loop", 0)
        if depth < 8 and image.mode != "P":
            reading.notes.append(f"{depth}-bit samples widened to 8 bits")
        by_pillow = depth < 16 if image.is_animated else depth == 8 and not _HAS_LIBPNG
        frames = frames_of(image) if by_pillow else _decoded(data, image.is_animated)
        return Picture(pages_of(frames, metadata, reading.notes), plays=plays)


def write_png(file: BinaryIO, picture: Picture) -> None:
    """Write an 8-bit or 16-bit picture, as an animation if it has several pages."""
    is_animated, sequence = len(picture.pages) > 1, itertools.count()
    file.write(_SIGNATURE)
    for index, page in enumerate(picture.pages):
        chunks = _chunks(_encoded(samples_from_page(page)))
        header = bytes(next(chunks)[1])
        if index == 0:
            for chunk in (b"IHDR", header), *_metadata_chunks(page.metadata):
                putchunk(file, *chunk)
            if is_animated:
                putchunk(file, b"acTL", struct.pack(">II", len(picture.pages), picture.plays))
        if is_animated:  # each frame replaces the whole canvas, whose sides start the header
            milliseconds = round(page.metadata.duration or 0)
            delay = (milliseconds, 1000) if milliseconds < 2**16 else (milliseconds // 1000, 1)
            putchunk(file, b"fcTL", struct.pack(">I8s8xHH2x", next(sequence), header, *delay))
        for body in (bytes(body) for name, body, _ in chunks if name == b"IDAT"):
            if index == 0:
                putchunk(file, b"IDAT", body)
            else:
                putchunk(file, b"fdAT", next(sequence).to_bytes(4), body)
    putchunk(file, b"IEND")


def _encoded(samples: np.ndarray) -> bytes | bytearray:
    if samples.dtype == np.uint8 and not _HAS_LIBPNG:
        pillow_image(samples).save(buffer := io.BytesIO(), "PNG", compress_level=3)
        return buffer.getvalue()
    import imagecodecs

    return imagecodecs.png_encode(samples, level=3)


def _decoded(data: bytes, is_animated: bool) -> Frames:
    import imagecodecs

    if not is_animated:
        return [(imagecodecs.png_decode(data), None)]
    frames = imagecodecs.apng_decode(data)
    delays = [struct.unpack(">HH", body[20:24]) for n, body, _ in _chunks(data) if n == b"fcTL"]
    durations = [0.0] * (len(frames) - len(delays))  # a poster image has no timing
    durations += [1000 * ticks / (rate or 100) for ticks, rate in delays]
    return zip(frames, durations, strict=True)


def _chunks(data: bytes | bytearray) -> Iterator[tuple[bytes, memoryview, memoryview]]:
    """Each chunk's name, its body, and all of it."""
    position, name = len(_SIGNATURE), b""
    while name != b"IEND" and position + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        whole = memoryview(data)[position : position + length + 12]
        yield name, whole[8:-4], whole
        position += length + 12


def _split(data: bytes, notes: list[str]) -> tuple[bytes, Metadata]:
    """Separate a PNG that holds only pixels from its metadata.

    Pillow refuses long text and any wrong checksum. Like libpng, this passes over a damaged chunk
    that the pixels do not depend on.
    """
    needed: list[bytes | memoryview] = [data[: len(_SIGNATURE)]]
    found: dict[str, Any] = {}
    colour, text = [], []
    for name, body, whole in _chunks(data):
        shown = name.decode() if name.isalpha() else name.hex()
        try:
            if not name[:1].islower() or name in _ANIMATION:
                needed.append(whole)
            elif zlib.crc32(whole[4:-4]) != int.from_bytes(whole[-4:]):
                raise ValueError("wrong checksum")
            elif name == b"tRNS":
                needed.append(whole)
            elif name in _COLOUR:
                colour.append((name, bytes(body)))
            elif fields := _fields(name, bytes(body), found.get("exif")):
                found |= fields
            elif name[3:].islower() or name == b"sCAL":  # a small last letter means "safe to copy"
                text.append((name, bytes(body)))
            elif name not in _HINTS:
                notes.append(f"{shown} chunk left out")
        except (ValueError, zlib.error, struct.error):
            notes.append(f"damaged {shown} chunk left out")
    return b"".join(needed), Metadata(**found, colour_chunks=tuple(colour), text_chunks=tuple(text))


def _fields(name: bytes, body: bytes, exif: bytes | None) -> dict[str, Any]:
    """What a chunk says of the metadata that other formats have too."""
    keyword, _, rest = body.partition(b"\0")
    if name == b"iCCP":
        return {"icc": _inflated(rest[1:]) or None}
    if name == b"cICP":
        return {"cicp": bytes(struct.unpack("4B", body))}
    if name == b"pHYs" and body[8:] == b"\1":
        dpi = tuple(_METRES_PER_INCH * dots for dots in struct.unpack_from(">II", body))
        return {"dpi": dpi if all(dpi) else None}
    if name in _TEXT and keyword == _XMP_KEYWORD:
        return {"xmp": _text(name, rest)}
    if name in _TEXT and keyword == _EXIF_KEYWORD:
        body = exif or bytes.fromhex("".join(_text(name, rest).decode().split("\n")[3:]))
    elif name != b"eXIf":
        return {}
    return {"exif": EXIF_PREFIX + body.removeprefix(EXIF_PREFIX) if body else None}


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    """Give the chunks that go between the header and the pixels."""
    if metadata.cicp:
        yield b"cICP", metadata.cicp
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    yield from metadata.colour_chunks
    if metadata.dpi:
        per_metre = (round(dpi / _METRES_PER_INCH) for dpi in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif.removeprefix(EXIF_PREFIX)
    if metadata.xmp:
        yield b"iTXt", _XMP_KEYWORD + bytes(5) + metadata.xmp
    yield from metadata.text_chunks


def _text(name: bytes, after_keyword: bytes) -> bytes:
    if name == b"iTXt":
        _language, _translation, text = after_keyword[2:].split(b"\0", 2)
        return _inflated(text) if after_keyword[0] else text
    return _inflated(after_keyword[1:]) if name == b"zTXt" else after_keyword


def _inflated(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    result = inflater.decompress(data, _MOST_INFLATED_BYTES)
    if not inflater.eof:
        raise ValueError("cut off or too long")
    return result
