"""The chunks of a PNG file: what accompanies the pixels, apart from what a decoder needs."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress

from torchfej.io.formats import METRES_PER_INCH
from torchfej.io.orientation import EXIF_PREFIX
from torchfej.io.picture import Chunk, Metadata

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_COLOUR = (b"sRGB", b"gAMA", b"cHRM", b"mDCV", b"cLLI")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
# Hints on how the old pixels were stored or shown, which say nothing about the picture.
_HINTS = (b"bKGD", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT")
_XMP_KEYWORD = b"XML:com.adobe.xmp"
_EXIF_KEYWORD = b"Raw profile type exif"  # ImageMagick's, in hexadecimal
_MOST_INFLATED_BYTES = 2**26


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
