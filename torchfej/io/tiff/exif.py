"""EXIF in a TIFF, where it is spread over the page's tags and directories that they point to."""

import os
import struct
from collections.abc import Sized
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import tifffile
from PIL import ExifTags, Image, TiffImagePlugin

_TAG = ExifTags.Base
_TEXT_TAGS = (_TAG.Make, _TAG.Model, _TAG.DateTime, _TAG.Artist, _TAG.Copyright)
# tifffile writes no pointers to directories. Each is written under the code just below its own,
# which keeps the tags sorted, and is renamed once the directory has a place in the file.
_STAND_INS = {code: code - 1 for code in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)}


def read_exif(path: Path, page: tifffile.TiffPage, notes: list[str]) -> bytes | None:
    """Gather a page's camera, author and location tags into one EXIF block."""
    if not any(code in page.tags for code in (*_TEXT_TAGS, *_STAND_INS)):
        return None
    with suppress(Exception), path.open("rb") as file:  # bad EXIF is no reason to refuse pixels
        stored, kept = Image.Exif(), Image.Exif()
        stored.bigtiff, stored.endian = page.parent.is_bigtiff, page.parent.byteorder
        stored.load_from_fp(file, page.offset)
        kept.update({code: stored[code] for code in _TEXT_TAGS if code in stored})
        kept.update({code: _directory(stored, code) for code in _STAND_INS if code in stored})
        return kept.tobytes()
    notes.append("damaged EXIF data left out")
    return None


def exif_tags(block: bytes | None) -> list[tuple]:
    """Give the `extratags` for a page; `attach_directories` must follow once it is written."""
    exif = parsed_exif(block)
    texts = [
        (code, "s", 0, exif[code].encode("latin-1", "replace"), False)
        for code in _TEXT_TAGS
        if isinstance(exif.get(code), str)
    ]
    return texts + [(_STAND_INS[code], "I", 1, 0, False) for code in _STAND_INS if code in exif]


def attach_directories(file: BinaryIO, blocks: list[bytes | None]) -> None:
    """Append each page's EXIF and GPS directories to a little-endian TIFF, and point to them."""
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        pointers = [
            (tag.offset, code, _directory(parsed_exif(block), code))
            for page, block in zip(tiff.pages, blocks, strict=True)
            for code, stand_in in _STAND_INS.items()
            if (tag := page.aspage().tags.get(stand_in)) is not None
        ]
        big = tiff.is_bigtiff
    file.seek(0)
    header = file.read(16 if big else 8)
    for entry, code, tags in pointers:
        directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
        directory.update(tags)
        end = file.seek(0, os.SEEK_END)
        start = file.seek(end + end % 2)
        file.write(directory.tobytes(start))
        file.seek(entry)
        if big:
            file.write(struct.pack("<HHQQ", code, tifffile.DATATYPE.LONG8, 1, start))
        else:
            file.write(struct.pack("<HHII", code, tifffile.DATATYPE.LONG, 1, start))


def parsed_exif(block: bytes | None) -> Image.Exif:
    """Parse an EXIF block, giving no tags if it is missing or damaged."""
    exif = Image.Exif()
    with suppress(Exception):  # a block that cannot be parsed has no tags to carry over
        exif.load(block or b"")
        exif.tobytes()
        return exif
    return Image.Exif()


def shortened_exif(block: bytes, most_bytes: int) -> bytes | None:
    """Drop the thumbnail, and then the longest tags, such as maker notes, until a block fits."""
    exif = parsed_exif(block)
    with suppress(Exception):  # Pillow reads tags of the wrong type but fails to write them
        directories = [exif, *(exif.get_ifd(code) for code in _STAND_INS if code in exif)]
        tags = [(len(v), d, t) for d in directories for t, v in d.items() if isinstance(v, Sized)]
        excess = len(exif.tobytes()) - most_bytes
        for length, directory, tag in sorted(tags, key=lambda each: -each[0]):
            if excess > 0:
                del directory[tag]
                excess -= length
        if exif and len(shorter := exif.tobytes()) <= most_bytes:
            return shorter
    return None


def _directory(exif: Image.Exif, code: int) -> dict:
    # The interoperability tag is a position in the old file.
    return {tag: v for tag, v in exif.get_ifd(code).items() if tag != ExifTags.IFD.Interop}
