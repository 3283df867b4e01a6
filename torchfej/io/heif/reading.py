"""Reading HEIC and AVIF at full depth. Neither is written."""

from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from torchfej.io.errors import FileContentError, check_pixel_count, opened
from torchfej.io.heif import container
from torchfej.io.orientation import orientation_and_metadata, upright, without_orientation
from torchfej.io.picture import Metadata, Page, Picture, TiffLayout
from torchfej.io.pillow_files import pages_from_frames
from torchfej.io.samples import alpha_index_of, page_from_samples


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
    metadata = replace(metadata, was_turned=container.is_turned(data))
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
        _check_size(path, data, image.size, max_pixels)
        bits, primaries, transfer = container.av1_coding(data)
        shared = _coded(shared, primaries, transfer)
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
    if metadata.icc or transfer == container.UNSPECIFIED:
        return metadata
    primaries = 1 if primaries == container.UNSPECIFIED else primaries
    return replace(metadata, cicp=bytes([primaries, transfer, 0, 1]))


def _check_size(path: Path, data: bytes, size: tuple[int, int], max_pixels: int) -> None:
    """libavif enlarges whatever it decodes to the size that the container states."""
    if coded := container.coded_pixels(data):
        check_pixel_count(path, max(coded), max_pixels)
        for width, height in (size, *container.stated_sizes(data)):
            if width * height > sum(coded):
                raise ValueError(f"it states {width} x {height} pixels, but holds {sum(coded):,}")
