"""The 8-bit formats that Pillow handles well: JPEG, WebP, BMP and GIF."""

import struct
import threading
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageSequence
from PIL.BmpImagePlugin import BmpImageFile
from PIL.GifImagePlugin import GifImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.WebPImagePlugin import WebPImageFile

from torchfej.io.errors import MAX_PIXELS, Reading
from torchfej.io.exif import EXIF_PREFIX
from torchfej.io.picture import Metadata, Picture
from torchfej.io.samples import Frames, pages_of, rgb_from_cmyk, samples_from_page

# Image.open would apply Pillow's own pixel limit, and try formats that are not wanted.
_OPENERS = {"JPEG": JpegImageFile, "WebP": WebPImageFile, "BMP": BmpImageFile, "GIF": GifImageFile}
_SAVE_OPTIONS: dict[str | None, dict[str, Any]] = {
    "JPEG": {"quality": 98, "subsampling": "4:4:4"},
    "WebP": {"lossless": True, "exact": True},  # exact: keep the colours under transparent areas
    "BMP": {"dpi": (0, 0)},  # "unknown", where Pillow would make up 96
}
_PILLOW_LIMIT_LOCK = threading.Lock()


def read_with_pillow(reading: Reading) -> Picture:
    """Read a JPEG, WebP, BMP or GIF file, with all frames if it is animated."""
    notes, size = reading.notes, reading.path.stat().st_size
    with reading.path.open("rb") as file, _open(file, reading) as image:
        reading.check_size(image.width * image.height * getattr(image, "n_frames", 1))
        # libjpeg fills in grey what is missing. Huffman codes need a bit for each 8 x 8 pixels.
        if reading.kind == "JPEG" and image.width * image.height > 64 * 8 * size:
            raise EOFError(f"{size:,} bytes cannot hold {image.width} x {image.height} pixels")
        if "mp" in image.info:
            notes.append("main picture read; embedded previews, maps or other views left out")
        if "photoshop" in image.info:
            notes.append("IPTC and Photoshop data left out")
        if b"HasExtendedXMP" in image.info.get("xmp", b""):
            notes.append("extended XMP left out")
        if reading.kind == "BMP":
            image.info["icc_profile"] = _bmp_profile(file)
        frames, metadata = frames_of(image), metadata_in(image.info)
        if image.mode == "CMYK":
            rgb, metadata = rgb_from_cmyk(np.asarray(image), metadata, notes)
            frames = [(rgb, None)]
        plays = image.info.get("loop", 1)
        return Picture(pages_of(frames, metadata, notes), plays=plays)


def frames_of(image: Image.Image) -> Frames:
    """Decode every frame of an open image, each as it appears on screen."""
    is_animated = getattr(image, "is_animated", False)
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    for frame in ImageSequence.Iterator(image):
        samples = np.asarray(frame if frame.mode == mode else frame.convert(mode))
        yield samples, frame.info.get("duration", 0) if is_animated else None


def metadata_in(info: dict) -> Metadata:
    """From an image's `info`, in which Pillow has put what it found without decoding pixels."""
    icc, exif, xmp = (info.get(name) or None for name in ("icc_profile", "exif", "xmp"))
    exif = exif and EXIF_PREFIX + exif.removeprefix(EXIF_PREFIX)
    horizontal, vertical = map(float, info.get("dpi", (0, 0)))
    dpi = (horizontal, vertical) if horizontal > 0 and vertical > 0 else None
    comment = info.get("comment", b"").replace(b"\0", b"")
    text = ((b"tEXt", b"Comment\0" + comment),) if comment else ()
    return Metadata(icc, dpi, exif, xmp, text_chunks=text)


def write_with_pillow(file: BinaryIO, picture: Picture) -> None:
    """Write an 8-bit picture in its format, which is JPEG, WebP or BMP."""
    first, *others = (pillow_image(samples_from_page(page)) for page in picture.pages)
    metadata = picture.pages[0].metadata
    known = {"icc_profile": metadata.icc, "dpi": metadata.dpi, "exif": metadata.exif}
    known["xmp"] = metadata.xmp
    known["comment"] = dict(metadata.text_chunks).get(b"tEXt", b"").partition(b"\0")[2]
    options = _SAVE_OPTIONS[picture.format] | {name: each for name, each in known.items() if each}
    if others:
        durations = [round(page.metadata.duration or 0) for page in picture.pages]
        options.update(save_all=True, append_images=others, duration=durations, loop=picture.plays)
    first.save(file, picture.format, **options)


def pillow_image(samples: np.ndarray) -> Image.Image:
    return Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples)


def _open(file: BinaryIO, reading: Reading) -> Image.Image:
    """Some headers are checked against Pillow's process-wide limit, which is lower than ours."""
    with _PILLOW_LIMIT_LOCK:
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, max(reading.max_pixels, MAX_PIXELS)
        try:
            return _OPENERS[reading.kind](file)  # type: ignore[abstract]
        finally:
            Image.MAX_IMAGE_PIXELS = usual


def _bmp_profile(file: BinaryIO) -> bytes | None:
    """Fetch the profile that a version 5 header may point to, which Pillow skips."""
    file.seek(14)
    header = file.read(124)
    if header[:4] != struct.pack("<I", 124) or header[56:60] != b"DEBM":
        return None
    offset, size = struct.unpack_from("<II", header, 112)
    file.seek(14 + offset)
    return file.read(size)
