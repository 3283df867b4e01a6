"""The 8-bit formats that Pillow handles well: JPEG, WebP, BMP and GIF."""

import struct
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import (
    BmpImagePlugin,
    GifImagePlugin,
    Image,
    ImageFile,
    ImageSequence,
    JpegImagePlugin,
    WebPImagePlugin,
)

from torchfej.io.colour import rgb_from_cmyk
from torchfej.io.errors import MAX_PIXELS, check_pixel_count, opened
from torchfej.io.formats import format_of_content
from torchfej.io.orientation import orientation_and_metadata, upright
from torchfej.io.picture import Metadata, Page, Picture
from torchfej.io.samples import alpha_index_of, page_from_samples, samples_from_page

# Image.open would apply Pillow's own pixel limit, and try formats that are not wanted.
_OPENERS: dict[str, type[ImageFile.ImageFile]] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "GIF": GifImagePlugin.GifImageFile,
}
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 98, "subsampling": "4:4:4"},
    "WebP": {"lossless": True, "exact": True},  # exact: keep the colours under transparent areas
    "BMP": {},
}
_PILLOW_LIMIT_LOCK = threading.Lock()


def read_with_pillow(path: Path, max_pixels: int) -> Picture:
    """Read a JPEG, WebP, BMP or GIF file, with all frames if it is animated."""
    notes, source = list[str](), str(format_of_content(path))
    with opened(path) as file, _open(file, source, max_pixels) as image:
        frame_count = getattr(image, "n_frames", 1)
        check_pixel_count(path, image.width * image.height * frame_count, max_pixels)
        if source == "JPEG":
            _check_jpeg_size(path, image)
        if source == "JPEG" and "mp" in image.info:
            notes.append("main picture read; embedded previews, maps or other views left out")
        if "photoshop" in image.info:
            notes.append("IPTC and Photoshop data left out")
        if b"HasExtendedXMP" in image.info.get("xmp", b""):
            notes.append("extended XMP left out")
        if source == "BMP":
            image.info["icc_profile"] = _bmp_profile(file)
        plays = image.info.get("loop", 1)
        pages = pages_from_frames(image, *orientation_and_metadata(image), notes)
    return Picture(pages, source, tuple(notes), plays=plays)


def pages_from_frames(
    image: Image.Image, orientation: int, shared: Metadata, notes: list[str]
) -> tuple[Page, ...]:
    """Decode every frame of an open image, each as it appears on screen."""
    animated = getattr(image, "is_animated", False)
    mode = _plain_mode(image)
    pages = []
    for frame in ImageSequence.Iterator(image):
        samples = np.atleast_3d(np.asarray(frame if frame.mode == mode else frame.convert(mode)))
        metadata = replace(shared, duration=frame.info.get("duration", 0) if animated else None)
        if mode == "CMYK":
            samples, metadata = rgb_from_cmyk(samples, metadata, notes)
        samples, metadata = upright(samples, metadata, orientation, notes)
        pages.append(
            page_from_samples(samples, metadata, notes, alpha_index=alpha_index_of(samples))
        )
    return tuple(pages)


def write_with_pillow(file: BinaryIO, picture: Picture, target: str) -> None:
    """Write an 8-bit picture as JPEG, WebP or BMP."""
    first, *others = map(_pillow_image, picture.pages)
    metadata = picture.pages[0].metadata
    known = {"icc_profile": metadata.icc, "dpi": metadata.dpi, "exif": metadata.exif}
    known["xmp"] = metadata.xmp
    known["comment"] = dict(metadata.text_chunks).get(b"tEXt", b"").partition(b"\0")[2]
    options = _SAVE_OPTIONS[target] | {name: value for name, value in known.items() if value}
    if target == "BMP":
        options.setdefault("dpi", (0, 0))  # "unknown", where Pillow would make up 96
    if others:
        durations = [round(page.metadata.duration or 0) for page in picture.pages]
        options.update(save_all=True, append_images=others, duration=durations, loop=picture.plays)
    first.save(file, target, **options)


def _open(file: BinaryIO, source: str, max_pixels: int) -> Image.Image:
    """Some headers are checked against Pillow's process-wide limit, which is lower than ours."""
    with _PILLOW_LIMIT_LOCK:
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, max(max_pixels, MAX_PIXELS)
        try:
            return _OPENERS[source](file)
        finally:
            Image.MAX_IMAGE_PIXELS = usual


def _check_jpeg_size(path: Path, image: Image.Image) -> None:
    """libjpeg fills in grey what is missing. Huffman codes need a bit for each 8 x 8 pixels."""
    size = path.stat().st_size
    if image.width * image.height > 64 * 8 * size:
        raise EOFError(f"{size:,} bytes cannot hold {image.width} x {image.height} pixels")


def _plain_mode(image: Image.Image) -> str:
    if image.mode == "CMYK":
        return "CMYK"
    colours = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return colours + "A" if image.has_transparency_data else colours


def _pillow_image(page: Page) -> Image.Image:
    samples = samples_from_page(page)
    return Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples)


def _bmp_profile(file: BinaryIO) -> bytes | None:
    """Fetch the profile that a version 5 header may point to, which Pillow skips."""
    file.seek(14)
    header = file.read(124)
    if header[:4] != struct.pack("<I", 124) or header[56:60] != b"DEBM":
        return None
    offset, size = struct.unpack_from("<II", header, 112)
    file.seek(14 + offset)
    return file.read(size)
