"""Reading HEIC and AVIF at full depth. Neither is written."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from torchfej.io.errors import FileContentError, check_pixel_count, opened
from torchfej.io.orientation import orientation_and_metadata, upright, without_orientation
from torchfej.io.picture import Metadata, Page, Picture, TiffLayout
from torchfej.io.pillow_files import pages_from_frames
from torchfej.io.samples import alpha_index_of, page_from_samples

_UNSPECIFIED = 2
# The boxes that hold others, and the bytes in front of their first child.
_PATH_TO_PROPERTIES = ((b"meta", 12), (b"iprp", 8), (b"ipco", 8))


def read_heic(path: Path, max_pixels: int) -> Picture:
    """Read the main picture."""
    try:
        import pillow_heif
    except ImportError as error:
        raise FileContentError(
            path, 'HEIC needs pillow-heif. Install it with: pip install "torchfej[heic]"'
        ) from error

    notes = ["HEIC is not written, so the result is in another format"]
    with opened(path) as file:
        data = file.read()
    images = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    info = images.info
    check_pixel_count(path, images.size[0] * images.size[1], max_pixels)
    if len(images) > 1 or info.get("depth_images") or info.get("aux"):
        notes.append("main picture read; depth maps, gain maps or other views left out")
    holder = Image.Image()
    holder.info = {name: info[name] for name in ("exif", "xmp", "icc_profile") if info.get(name)}
    orientation, metadata = orientation_and_metadata(holder)
    # libheif has turned the picture as the container says, which EXIF only repeats.
    metadata = without_orientation(metadata, orientation, notes)
    turns = (name == b"imir" or (name == b"irot" and body[0] & 3) for name, body in _boxes(data))
    metadata = replace(metadata, was_turned=any(turns))
    if colour := info.get("nclx_profile"):
        metadata = _coded(metadata, colour["color_primaries"], colour["transfer_characteristics"])
    page = _page(np.atleast_3d(np.asarray(images)), info["bit_depth"], metadata, notes)
    page = replace(page, tiff=TiffLayout(premultiplied=images.premultiplied_alpha))
    return Picture((page,), "HEIC", tuple(notes))


def read_avif(path: Path, max_pixels: int) -> Picture:
    """Read a picture, or all frames of an animation."""
    from PIL import AvifImagePlugin

    if not AvifImagePlugin.SUPPORTED:
        raise FileContentError(
            path, "this build of Pillow has no AVIF decoder. Install Pillow's wheel with pip."
        )
    notes = ["AVIF is not written, so the result is in another format"]
    with opened(path) as file, AvifImagePlugin.AvifImageFile(file) as image:
        check_pixel_count(path, image.width * image.height * image.n_frames, max_pixels)
        orientation, shared = orientation_and_metadata(image)
        file.seek(0)
        data = file.read()
        boxes = list(_boxes(data))
        flags = next((body[2] for name, body in boxes if name == b"av1C"), 0)
        bits = 8 if not flags & 0x40 else 12 if flags & 0x20 else 10
        if stated := [body for name, body in boxes if name == b"colr" and body[:4] == b"nclx"]:
            shared = _coded(shared, *struct.unpack_from(">HH", stated[0], 4))
        pages: list[Page] = []
        if bits == 8:
            pages += pages_from_frames(image, orientation, shared, notes)
        else:  # Pillow would cut the samples to 8 bits
            frames = imagecodecs.avif_decode(data)
            for frame in frames.reshape(image.n_frames, image.height, image.width, -1):
                samples, metadata = upright(frame, shared, orientation, notes)
                pages.append(_page(samples, bits, metadata, notes))
    return Picture(tuple(pages), "AVIF", tuple(notes))


def _page(samples: np.ndarray, bits: int, metadata: Metadata, notes: list[str]) -> Page:
    if 8 < bits < 16:  # few programs open a file with 10 bits to a sample
        notes.append(f"{bits}-bit samples widened to 16 bits")
        samples = np.rint(np.linspace(0, 2**16 - 1, 2**bits)).astype(np.uint16)[samples]
    return page_from_samples(samples, metadata, notes, alpha_index=alpha_index_of(samples))


def _coded(metadata: Metadata, primaries: int, transfer: int) -> Metadata:
    """Add the colour space of the decoded, full-range RGB, unless a profile gives it."""
    if metadata.icc or transfer == _UNSPECIFIED:
        return metadata
    primaries = 1 if primaries == _UNSPECIFIED else primaries
    return replace(metadata, cicp=bytes([primaries, transfer, 0, 1]))


def _boxes(data: bytes | memoryview, depth: int = 0) -> Iterator[tuple[bytes, memoryview]]:
    """The container's properties, which the decoders do not pass on."""
    rest = memoryview(data)
    while len(rest) >= 8:
        size, name = struct.unpack_from(">I4s", rest)
        size = struct.unpack_from(">Q", rest, 8)[0] if size == 1 else size
        size = size or len(rest)
        if depth < len(_PATH_TO_PROPERTIES) and name == _PATH_TO_PROPERTIES[depth][0]:
            yield from _boxes(rest[_PATH_TO_PROPERTIES[depth][1] : size], depth + 1)
        else:
            yield name, rest[8:size]
        rest = rest[size:]
